// Log-probabilities, biases, several completions and token counts.
import { expect, it } from 'vitest';
import { expectFailure } from '../support/failure.js';
import { collect, load, piecesOf, tinyModel } from '../support/models.js';
import { softmax } from '../support/numbers.js';
import { promptOf } from '../support/passes.js';
import { TINY_END_TOKEN } from '../support/tiny-models.js';

const folder = tinyModel('llama');

it("gives the log-probabilities of a whole pass's logits, whatever the sampling", async () => {
  const model = await load(folder, { threads: 1 });
  const options = {
    maxTokens: 12,
    ignoreEos: true,
    temperature: 1.5,
    seed: 1,
    presencePenalty: 1,
    logitBias: { 5: 2 },
  };
  const pieces = await piecesOf(model.generate([1, 2], { ...options, logprobs: 3 }));
  const tokens = pieces.map(({ token }) => token);
  expect((await collect(model.generate([1, 2], options))).tokens).toEqual(tokens);
  const logits = await model.logits([1, 2, ...tokens]);
  for (const [at, piece] of pieces.entries()) {
    const row = softmax(logits.slice(263 * (at + 1), 263 * (at + 2)));
    const described = (token: number) => ({ token, logprob: expect.closeTo(Math.log(row[token]), 4) });
    const best = [...row.keys()].toSorted((a, b) => row[b] - row[a]).slice(0, 3);
    expect(piece).toMatchObject({ ...described(piece.token), topLogprobs: best.map(described) });
  }
});

it('bans and forces tokens by their biases', async () => {
  const model = await load(folder, { threads: 1 });
  const first = async (logitBias) =>
    (await collect(model.generate([1], { maxTokens: 1, logitBias }))).tokens[0];
  const usual = await first(undefined);
  expect(await first({ [usual]: -100 })).not.toBe(usual);
  expect([await first({ 77: 100 }), await first(new Map([[78, 100]]))]).toEqual([77, 78]);
});

it('makes several completions from one reading of the prompt, of which the first is the usual one', async () => {
  const model = await load(folder, { threads: 1 });
  const options = { maxTokens: 150, ignoreEos: true, temperature: 1, seed: 9 };
  const stream = model.generate(promptOf(70), { ...options, n: 3 });
  const pieces = [(await stream.next()).value];
  while (model.stats().running > 0) await new Promise(setImmediate);
  pieces.push(...(await piecesOf(stream)));
  const completions = [0, 1, 2].map((index) => pieces.filter((piece) => piece.index === index));
  const tokens = completions.map((own) => own.map(({ token }) => token));
  expect([new Set(tokens.map(String)).size, tokens[0]]).toEqual([
    3,
    (await collect(model.generate(promptOf(70), options))).tokens,
  ]);
  expect(completions.map((own) => own.at(-1).usage)).toEqual(
    [0, 64, 64].map((cachedTokens) => ({ promptTokens: 70, cachedTokens, completionTokens: 150 })),
  );
});

it('frees all the completions of a request that does not fit the queue', async () => {
  const model = await load(folder, { threads: 1, maxBatch: 2, maxQueue: 1 });
  await expectFailure(collect(model.generate([1], { n: 4 })), 'QUEUE_FULL');
  expect(model.stats()).toMatchObject({ running: 0, waiting: 0 });
});

it("gives a token's bytes, and a special token's name", async () => {
  const model = await load(folder, { threads: 1 });
  expect(
    [0xc3, TINY_END_TOKEN, 262].map((id) => Buffer.from(model.tokenBytes(id)).toString('latin1')),
  ).toEqual(['\xc3', '<|endoftext|>', '']);
});

it.each([
  [{ logprobs: true }, 'logprobs'],
  [{ logprobs: 65 }, 'logprobs'],
  [{ logitBias: { 263: 1 } }, 'logitBias'],
  [{ logitBias: { the: 1 } }, 'logitBias'],
  [{ logitBias: { 1: 101 } }, 'logitBias[1]'],
  [{ n: 0 }, 'n'],
  [{ variables: { a: 1 } }, 'messages'],
])('refuses %j', async (options, name) => {
  const model = await load(folder, { threads: 1 });
  await expectFailure(collect(model.generate([1], options)), 'INVALID_ARGUMENT', name);
});
