// A model with random weights has to keep to a constraint all the same.
import { expect, it } from 'vitest';
import { z } from 'zod';
import { expectFailure } from '../support/failure.js';
import { validatorOf } from '../support/grammars.js';
import { collect, load, piecesOf, tinyModel } from '../support/models.js';
import { UNIGRAM, withTokenizer } from '../support/tiny-encoders.js';

const folder = tinyModel('llama', { max_position_embeddings: 1024 });
const SCHEMA = {
  type: 'object',
  properties: {
    name: { type: 'string', maxLength: 8 },
    age: { type: 'integer', minimum: 0, maximum: 120 },
    tags: { items: { enum: ['é', 'b'] }, maxItems: 3 },
  },
  required: ['name', 'age', 'tags'],
};

it('keeps each request of a batch to its own constraint, as it would alone and without drafts', async () => {
  const [model, plain] = [
    await load(folder, { threads: 1 }),
    await load(folder, { threads: 1, draft: false, maxBatch: 1 }),
  ];
  const choices = ['yes', 'yes, "gladly"', 'nein 😀'];
  const rules: [object, (text: string) => boolean][] = [
    [{ schema: SCHEMA }, (text) => validatorOf(SCHEMA)(JSON.parse(text))],
    [{ regex: '( abc){9}\\d{2}[ä😀]' }, (text) => /^( abc){9}\d{2}[ä😀]$/u.test(text)],
    [{ regex: /a.{3}/s }, (text) => /^a.{3}$/su.test(text)],
    [{ choices }, (text) => choices.includes(text)],
  ];
  const all = (own) =>
    Promise.all(
      [0, 1, 2].flatMap((seed) =>
        rules.map(([rule]) =>
          collect(own.generate('Go: ', { ...rule, temperature: seed, seed, maxTokens: 900 })),
        ),
      ),
    );
  const results = await all(model);
  results.forEach(({ text, finishReason }, at) =>
    expect([rules[at % 4][1](text), finishReason], text).toEqual([true, 'stop']),
  );
  expect(results).toEqual(await all(plain));
  const several = await piecesOf(model.generate('a', { regex: '\\d{6}', n: 2, temperature: 1, seed: 1 }));
  for (const index of [0, 1])
    expect(several.flatMap((piece) => (piece.index === index ? piece.text : '')).join('')).toMatch(/^\d{6}$/);
});

it("counts a piece's leading space, which the decoder would strip at the start of a text", async () => {
  const decoder = { type: 'Metaspace', replacement: '▁', prepend_scheme: 'always' };
  const model = await load(withTokenizer(tinyModel('llama'), { ...UNIGRAM, decoder }), { threads: 1 });
  expect((await collect(model.generate([0], { choices: [' foxes ran'], logitBias: { 4: -100 } }))).text).toBe(
    ' foxes ran',
  );
});

it('fails a request whose constraint no token can meet, and no other', async () => {
  const model = await load(withTokenizer(tinyModel('llama'), UNIGRAM), { threads: 1 });
  const other = collect(model.generate([4], { regex: '( ?A){40}' }));
  await expectFailure(collect(model.generate([4], { regex: 'Az' })), 'UNSUPPORTED_MODEL', 'no token');
  expect((await other).finishReason).toBe('stop');
});

it('refuses what it cannot keep to', async () => {
  const model = await load(folder, { threads: 1 });
  const circular: any = {};
  circular.items = circular;
  const refused: [object, string, string?][] = [
    [{ schema: SCHEMA, regex: 'a' }, 'at most one'],
    [{ schema: { type: 'array', uniqueItems: true } }, 'uniqueItems'],
    [{ schema: false }, 'No answer'],
    [{ schema: '{}' }, 'a JSON Schema'],
    [{ schema: z.string() }, 'a JSON Schema'],
    [{ schema: circular }, 'plain JSON'],
    [{ regex: /a/i }, 'flags'],
    [{ regex: `${'('.repeat(30_000)}a${')'.repeat(30_000)}` }, 'nested too deeply', 'LIMIT_EXCEEDED'],
    [{ choices: [] }, 'choices'],
    [{ choices: ['a'], ignoreEos: true }, 'ignoreEos'],
  ];
  for (const [options, part, code = 'INVALID_ARGUMENT'] of refused)
    await expectFailure(collect(model.generate('a', options)), code, part);
});

it('fails what waits for its grammar when the model is disposed of', async () => {
  const model = await load(folder, { threads: 1 });
  const waiting = expectFailure(collect(model.generate([1], { regex: 'a' })), 'DISPOSED');
  await new Promise(setImmediate);
  await Promise.all([model.dispose(), waiting]);
});
