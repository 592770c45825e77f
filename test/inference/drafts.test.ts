import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { Random } from '../../ts/common/random.js';
import { NgramDrafter } from '../../ts/inference/drafts.js';
import { Network } from '../../ts/runtime/network.js';
import { expectFailure } from '../support/failure.js';
import { collect, load, piecesOf, quantizeTiny, tinyModel } from '../support/models.js';
import { CACHE_KINDS, modelOfKind, promptOf, watchSteps } from '../support/passes.js';
import { UNIGRAM, withTokenizer } from '../support/tiny-encoders.js';

const PLAIN = { threads: 1, draft: false, prefixCache: false };
const SAMPLINGS = [
  {},
  { temperature: 0.8, topP: 0.9, seed: 3, frequencyPenalty: 0.3, repetitionPenalty: 1.1 },
];

const ask = (model, prompt, options = {}) =>
  piecesOf(model.generate(prompt, { maxTokens: 100, ignoreEos: true, logprobs: 1, ...options }));
const withoutUsage = (pieces) => pieces.map((piece) => ({ ...piece, usage: undefined }));

describe.each(CACHE_KINDS)('%s', (name) => {
  it.each(SAMPLINGS)('gives the same bits with drafts that are right in part, under %j', async (sampling) => {
    const [folder, prompt] = [modelOfKind(name), promptOf(20)];
    const expected = await ask(await load(folder, PLAIN), prompt, sampling);
    const truth = [...prompt, ...expected.map(({ token }) => token)];
    const random = new Random(1);
    const spy = vi
      .spyOn(NgramDrafter.prototype, 'propose')
      .mockImplementation(({ length }, most) =>
        truth.slice(length, length + most).map((token) => (random.below(8) ? token : (token + 1) % 256)),
      );
    onTestFinished(() => spy.mockRestore());
    const [model, steps] = [await load(folder, { threads: 1 }), watchSteps()];
    expect(await ask(model, prompt, sampling)).toEqual(expected);
    expect(steps().length).toBeLessThan(50);
    // What the drafts left in the cache serves the next turn.
    const [next, cold] = [
      await ask(model, truth, { maxTokens: 3 }),
      await ask(await load(folder, PLAIN), truth, { maxTokens: 3 }),
    ];
    expect([withoutUsage(next), next.at(-1).usage.cachedTokens]).toEqual([
      withoutUsage(cold),
      name === 'qwen3.5-moe' ? 96 : 119,
    ]);
  });
});

describe('drafts from repeats', () => {
  it('go on as the longest earlier match did, for as long as that is likely enough', () => {
    const passage = promptOf(60);
    const draftAfter = (tail: number[], decoding = 1) =>
      new NgramDrafter().propose([...passage, 999, ...tail], 7, { decoding, weightRows: 5 });
    expect(draftAfter(passage.slice(10, 30))).toEqual(passage.slice(30, 37));
    expect(draftAfter(passage.slice(10, 13))).toEqual(passage.slice(13, 14));
    expect(draftAfter(passage.slice(10, 11))).toEqual([]);
    expect(draftAfter(passage.slice(10, 30), 64)).toEqual([]);
    expect(
      new NgramDrafter().propose(Array(10).fill([1, 2, 3]).flat(), 5, { decoding: 1, weightRows: 5 }),
    ).toEqual([1, 2, 3, 1, 2]);
  });

  it('all but stop in a text whose repeats lead nowhere', () => {
    const [drafter, random, tokens] = [new NgramDrafter(), new Random(2), [] as number[]];
    let drafted = 0;
    while (tokens.push(random.below(12)) < 2000)
      drafted += drafter.propose(tokens, 7, { decoding: 1, weightRows: 5 }).length;
    expect(drafted).toBeLessThan(0.05 * tokens.length);
  });

  it('are on by default, and stop at a stop string or a limit inside a draft', async () => {
    const folder = modelOfKind('llama');
    const [plain, model] = [await load(folder, PLAIN), await load(folder, { threads: 1 })];
    const options = { logitBias: { 97: 100 }, maxTokens: 61 };
    const [expected, steps] = [await collect(plain.generate('b', options)), watchSteps()];
    expect(await collect(model.generate('b', options))).toEqual(expected);
    expect(steps().length).toBeLessThan(20);
    const stopped = await collect(model.generate('b', { ...options, stop: 'a'.repeat(43) }));
    expect([stopped.tokens.length, stopped.finishReason]).toEqual([43, 'stop']);
  });
});

describe('a draft model', () => {
  it.each(['llama', 'mistral'])('that is a rounded %s saves passes, and changes no bit', async (name) => {
    const folder = modelOfKind(name);
    const { output } = await quantizeTiny(folder, { recipe: 'rtn', bits: 6 });
    const [plain, model] = [await load(folder, PLAIN), await load(folder, { threads: 1, draft: output })];
    const both = (own) =>
      Promise.all(SAMPLINGS.map((sampling, index) => ask(own, promptOf(40 + index), sampling)));
    const expected = await both(plain);
    const spy = vi.spyOn(Network.prototype, 'forward');
    onTestFinished(() => spy.mockRestore());
    expect(await ask(model, promptOf(40))).toEqual(expected[0]);
    expect(spy.mock.contexts.filter((network) => network === spy.mock.contexts[0]).length).toBeLessThan(60);
    expect((await both(model)).map(withoutUsage)).toEqual(expected.map(withoutUsage));
  });

  it('may be unrelated, have a shorter context, or be disposed of in mid-request', async () => {
    const [folder, draft] = [
      modelOfKind('llama'),
      await load(tinyModel('gpt2', { n_positions: 64 }), { threads: 1 }),
    ];
    const [plain, model] = [await load(folder, PLAIN), await load(folder, { threads: 1, draft })];
    const expected = withoutUsage(await ask(plain, promptOf(40)));
    expect(withoutUsage(await ask(model, promptOf(40)))).toEqual(expected);
    expect(draft.stats()).toMatchObject({ running: 0, cacheBytes: 0 });
    const pieces = [];
    for await (const piece of model.generate(promptOf(40), { maxTokens: 100, ignoreEos: true, logprobs: 1 }))
      if (pieces.push(piece) === 2) void draft.dispose();
    expect(withoutUsage(pieces)).toEqual(expected);
  });

  it('is refused with the reason if it cannot serve', async () => {
    const folder = modelOfKind('llama');
    await expectFailure(
      load(folder, { draft: modelOfKind('qwen3.5-moe') }),
      'UNSUPPORTED_MODEL',
      'recurrent',
    );
    await expectFailure(
      load(folder, { draft: withTokenizer(tinyModel('llama'), UNIGRAM) }),
      'UNSUPPORTED_MODEL',
      'vocabularies',
    );
    await expectFailure(load(folder, { draft: true }), 'INVALID_ARGUMENT', 'draft');
  });
});
