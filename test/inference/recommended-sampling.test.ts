import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { collect, load, quantizeTiny, tinyModel, withChatTemplate } from '../support/models.js';

function recommending(settings: object) {
  const folder = withChatTemplate(tinyModel('llama'), '{{ messages[0].content }}');
  writeFileSync(join(folder, 'generation_config.json'), JSON.stringify(settings));
  return folder;
}

it.each([
  [
    { do_sample: true, temperature: 0.7, top_k: 20, top_p: 0.8, min_p: null },
    { temperature: 0.7, topK: 20, topP: 0.8 },
  ],
  [{ do_sample: true }, { temperature: 1 }],
  [
    { temperature: 0.6, top_k: -1, num_beams: 1, suppress_tokens: [] },
    { temperature: 0.6, topK: 0 },
  ],
  [{ do_sample: false, temperature: 0.6, repetition_penalty: 1.1 }, { repetitionPenalty: 1.1 }],
  [{ eos_token_id: 2 }, {}],
])('reads %j', async (settings, expected) => {
  const model = await load(recommending(settings));
  expect([model.recommendedSampling, model.warnings]).toEqual([expected, []]);
});

it('reads config.json where there is no generation config', async () => {
  expect((await load(tinyModel('llama', { do_sample: true, top_p: 0.9 }))).recommendedSampling).toEqual({
    temperature: 1,
    topP: 0.9,
  });
});

it('names in one warning all that it does not follow', async () => {
  const told: string[] = [];
  const model = await load(recommending({ top_p: 7, typical_p: 0.5, top_k: 3 }), {
    onWarning: (message) => told.push(message),
  });
  expect([model.recommendedSampling, model.warnings]).toEqual([{ topK: 3 }, told]);
  expect(told).toEqual([expect.stringMatching(/generation_config.json: .* typical_p 0.5, top_p 7\.$/)]);
});

it('is kept in a saved model, and used by --chat alone, under the flags', async () => {
  const { output } = await quantizeTiny(recommending({ do_sample: true, temperature: 5, top_k: 50 }), {
    recipe: 'rtn',
  });
  const model = await load(output);
  const tokensOf = async (prompt, options = {}) =>
    (await collect(model.generate(prompt, { maxTokens: 12, seed: 1, ignoreEos: true, ...options }))).tokens;
  const command = (...flags: string[]) => {
    const fixed = [
      'generate',
      output,
      ...'--prompt Hello --max-tokens 12 --seed 1 --ignore-eos --json'.split(' '),
    ];
    const main = join(import.meta.dirname, '../../dist/cli/main.js');
    return JSON.parse(execFileSync(process.execPath, [main, ...fixed, ...flags], { encoding: 'utf8' }))
      .tokens;
  };
  const chat = [{ role: 'user', content: 'Hello' }];
  const [greedy, sampled] = [
    await tokensOf(chat, { temperature: 0 }),
    await tokensOf(chat, { temperature: 5, topK: 50 }),
  ];
  expect(sampled).not.toEqual(greedy);
  expect([
    await tokensOf(chat),
    command(),
    command('--chat'),
    command('--chat', '--temperature', '0'),
  ]).toEqual([greedy, await tokensOf('Hello', { temperature: 0 }), sampled, greedy]);
});
