import { rmSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { StopStrings } from '../../ts/inference/stop-strings.js';
import { expectFailure } from '../support/failure.js';
import { collect, load, quantizeTiny, tinyModel } from '../support/models.js';
import { TINY_PROMPT } from '../support/tiny-models.js';

const FREE = { temperature: 2, seed: 3, ignoreEos: true, maxTokens: 150 };

describe('generate', () => {
  it.each(['gpt2', 'mistral', 'qwen3'])(
    'follows the largest logit of a whole pass of %s, float and packed',
    async (name) => {
      const float = tinyModel(name);
      for (const folder of [float, (await quantizeTiny(float)).output]) {
        const model = await load(folder);
        const { tokens, finishReason } = await collect(
          model.generate(TINY_PROMPT, { maxTokens: 40, ignoreEos: true }),
        );
        const logits = await model.logits([...TINY_PROMPT, ...tokens]);
        const rows = tokens.map((_, at) =>
          logits.subarray((TINY_PROMPT.length + at - 1) * 263).subarray(0, 263),
        );
        expect([tokens.length, finishReason]).toEqual([40, 'length']);
        expect(tokens).toEqual(rows.map((row) => row.indexOf(Math.max(...row))));
      }
    },
  );

  it('repeats a sample under the same seed only', async () => {
    const model = await load(tinyModel('llama'));
    const seeds = [1, 1, 2, undefined, undefined];
    const samples = await Promise.all(
      seeds.map(async (seed) => (await collect(model.generate('a', { ...FREE, seed }))).tokens.join()),
    );
    expect(samples[0]).toBe(samples[1]);
    expect(new Set(samples).size).toBe(4);
  });

  it('never repeats a token under a heavy penalty', async () => {
    const model = await load(tinyModel('llama'));
    const { tokens } = await collect(
      model.generate('a', { presencePenalty: 100, maxTokens: 200, ignoreEos: true }),
    );
    expect(new Set(tokens).size).toBe(200);
  });

  it('streams pieces that join to the text of all the tokens, with no character cut', async () => {
    const model = await load(tinyModel('llama'));
    const { tokens, text } = await collect(model.generate('lone \uD83D', FREE));
    expect(text).toBe(
      new TextDecoder('utf-8', { ignoreBOM: true }).decode(
        Uint8Array.from(tokens.filter((token) => token < 256)),
      ),
    );
    expect(text).toMatch(/[^\p{ASCII}\uFFFD]/u);
    expect(model.decode(tokens)).toBe(text);
  });

  it('ends at any of several end tokens', async () => {
    const { tokens } = await collect((await load(tinyModel('llama'))).generate('a', FREE));
    const end = tokens.findIndex((token, at) => at > 3 && tokens.indexOf(token) === at);
    const model = await load(tinyModel('llama', { eos_token_id: [262, tokens[end]] }));
    const result = await collect(model.generate('a', { ...FREE, ignoreEos: false }));
    expect(result).toEqual({
      tokens: tokens.slice(0, end + 1),
      text: model.decode(tokens.slice(0, end)),
      finishReason: 'stop',
    });
  });

  it('ends before a stop string that spans tokens', async () => {
    const model = await load(tinyModel('llama'));
    const { text } = await collect(model.generate('a', FREE));
    const stop = /(?<=.{9})\p{ASCII}{3}/su.exec(text)![0];
    const result = await collect(model.generate('a', { ...FREE, stop: ['never seen', stop] }));
    expect(result).toMatchObject({ text: text.slice(0, text.indexOf(stop)), finishReason: 'stop' });
  });

  it('ends with the context, or at once for no tokens', async () => {
    const model = await load(tinyModel('gpt2'));
    const result = await collect(
      model.generate(Array(250).fill(1), { maxTokens: Infinity, ignoreEos: true }),
    );
    expect([result.tokens.length, result.finishReason]).toEqual([7, 'length']);
    expect((await collect(model.generate('a', { maxTokens: 0 }))).tokens).toEqual([]);
  });

  it('fails a bad request alone', async () => {
    const model = await load(tinyModel('llama'));
    const good = collect(model.generate('a', FREE));
    const refuse = (prompt, options, code, cause) =>
      expectFailure(collect(model.generate(prompt, options)), code, cause);
    await refuse('', {}, 'INVALID_ARGUMENT', 'not empty');
    await refuse([], {}, 'INVALID_ARGUMENT', 'not empty');
    await refuse(null, {}, 'INVALID_ARGUMENT', 'null');
    await refuse([1, 263], {}, 'INVALID_ARGUMENT', 'token 1');
    await refuse([0.5], {}, 'INVALID_ARGUMENT', 'token 0');
    await refuse('x'.repeat(257), {}, 'LIMIT_EXCEEDED', '257 tokens');
    await refuse('x'.repeat(1e7), {}, 'LIMIT_EXCEEDED', 'characters');
    await refuse('a', { temperature: -1 }, 'INVALID_ARGUMENT', 'temperature');
    await refuse('a', { stop: '' }, 'INVALID_ARGUMENT', 'stop');
    await refuse('a', { max_tokens: 1 }, 'INVALID_ARGUMENT', 'Did you mean "maxTokens"');
    expect((await good).tokens).toHaveLength(150);
  });

  it('works on ids without a tokenizer', async () => {
    const folder = tinyModel('llama');
    for (const name of ['tokenizer.json', 'tokenizer_config.json'])
      rmSync(join(folder, name), { force: true });
    const model = await load((await quantizeTiny(folder, { calibration: undefined })).output);
    expect((await collect(model.generate([1], FREE))).tokens).toHaveLength(150);
    await expectFailure(collect(model.generate('a')), 'NOT_FOUND', 'tokenizer.json');
  });
});

describe('stop strings', () => {
  it('give the text before the first match, however it is cut', () => {
    const word = (minLength: number) =>
      fc.string({ unit: fc.constantFrom('a', 'b', 'c'), minLength, maxLength: 4 });
    const property = fc.property(fc.array(word(0)), word(1), (pieces, stop) => {
      const stops = new StopStrings([stop]);
      const shown = pieces.map((piece) => (stops.stopped ? '' : stops.push(piece))).join('') + stops.flush();
      expect(shown).toBe(pieces.join('').split(stop)[0]);
    });
    fc.assert(property, { seed: 1, numRuns: 1000 });
  });
});
