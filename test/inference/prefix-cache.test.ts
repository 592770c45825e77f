import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { Random } from '../../ts/common/random.js';
import { expectFailure } from '../support/failure.js';
import { load, piecesOf, quantizeTiny } from '../support/models.js';
import { CACHE_KINDS, modelOfKind, promptOf, watchSteps } from '../support/passes.js';
import { TINY_END_TOKEN } from '../support/tiny-models.js';

const ONE_THREAD = { threads: 1, draft: false };
const COLD = { ...ONE_THREAD, prefixCache: false };

/** Log-probabilities are doubles that every logit of the row bears on. */
async function ask(model, prompt: number[], options = {}) {
  const pieces = await piecesOf(
    model.generate(prompt, { maxTokens: 4, ignoreEos: true, logprobs: 2, ...options }),
  );
  const said = pieces.map(({ token, logprob, topLogprobs }) => ({ token, logprob, topLogprobs }));
  return { said, tokens: said.map(({ token }) => token), cached: pieces.at(-1).usage.cachedTokens };
}

describe.each(CACHE_KINDS)('%s', (name) => {
  const reachable = (tokens: number) => (name === 'qwen3.5-moe' ? tokens - (tokens % 32) : tokens);

  it('goes on from the last turn, with the same bits as a cold start', async () => {
    const folder = modelOfKind(name);
    const [warm, cold] = [await load(folder, ONE_THREAD), await load(folder, COLD)];
    let history = promptOf(100);
    const cached = [];
    for (let turn = 0; turn < 3; turn++) {
      const [own, expected] = [
        await ask(warm, history, { maxTokens: 50 }),
        await ask(cold, history, { maxTokens: 50 }),
      ];
      expect([own.said, expected.cached]).toEqual([expected.said, 0]);
      cached.push(own.cached);
      history = [...history, ...own.tokens, ...promptOf(20 + turn)];
    }
    expect(cached).toEqual([0, 149, 219].map(reachable));
  });

  it('keeps its bits through forks, drafts, cancellations and a cache that is far too small', async () => {
    const folder = modelOfKind(name);
    const cold = await load(folder, COLD);
    await ask(cold, promptOf(5));
    const tight = await load(folder, {
      threads: 1,
      maxBatch: 5,
      maxCacheBytes: Math.ceil(cold.stats().maxCacheBytes / (name === 'mistral' ? 24 : 64)),
    });
    const random = new Random(7);
    const prompts = [promptOf(150)];
    while (prompts.length < 30) {
      const parent = prompts[random.below(prompts.length)].slice(0, 20 + random.below(200));
      prompts.push([...parent, TINY_END_TOKEN, ...promptOf(random.below(60)), ...parent.slice(-20)]);
    }
    const options = (index: number) => ({
      maxTokens: 5 + 2 * index,
      temperature: index % 3 ? 0 : 0.7,
      seed: index,
    });
    const expected = await Promise.all(prompts.map((prompt, index) => ask(cold, prompt, options(index))));
    const left = prompts.slice(0, 8).map(async (prompt) => {
      for await (const _ of tight.generate(prompt)) break;
    });
    const results = await Promise.all(prompts.map((prompt, index) => ask(tight, prompt, options(index))));
    await Promise.all(left);
    expect(results.map(({ said }) => said)).toEqual(expected.map(({ said }) => said));
    expect(results.filter(({ cached }) => cached > 0).length).toBeGreaterThan(5);
    const { cacheBytes, prefixBytes, maxCacheBytes } = tight.stats();
    expect([cacheBytes, prefixBytes > maxCacheBytes / 2, prefixBytes <= maxCacheBytes]).toEqual([
      0,
      true,
      true,
    ]);
  });

  it('computes a prompt once for requests that come together', async () => {
    const [model, steps] = [await load(modelOfKind(name), ONE_THREAD), watchSteps()];
    const results = await Promise.all(
      [1, 2, 3].map((token) => ask(model, [...promptOf(200), token], { maxTokens: 1 })),
    );
    expect(results.map(({ cached }) => cached)).toEqual([0, 200, 200].map(reachable));
    expect(
      steps()
        .flat()
        .reduce((sum, rows) => sum + rows),
    ).toBe(201 + 2 * (201 - reachable(200)));
  });
});

it.each(['float16', 'int8', 'int4'])(
  'a packed model with a %s cache gives the same bits on a hit',
  async (kvCache) => {
    const { output } = await quantizeTiny(modelOfKind('llama'), { recipe: 'rtn' });
    const model = await load(output, { ...ONE_THREAD, kvCache });
    const [miss, hit] = [await ask(model, promptOf(128)), await ask(model, promptOf(128))];
    expect([miss.cached, hit.cached, hit.said]).toEqual([0, 127, miss.said]);
  },
);

it("a recurrent model forks at the ends of a chat's first and last messages", async () => {
  const model = await load(modelOfKind('qwen3.5-moe'), ONE_THREAD);
  const messages = [70, 71, 72, 73, 74, 75].map((length) => [...promptOf(length), TINY_END_TOKEN]);
  await ask(model, [...messages.flat(), ...promptOf(40)]);
  const forkedAfter = async (count: number) =>
    (await ask(model, [...messages.slice(0, count).flat(), ...promptOf(41)])).cached;
  expect([await forkedAfter(1), await forkedAfter(5), await forkedAfter(4)]).toEqual([64, 352, 288]);
});

it('keeps the keys of a sequence that just fills the short context from longer ones', async () => {
  const folder = modelOfKind('phi3-long');
  const [warm, cold] = [await load(folder, ONE_THREAD), await load(folder, COLD)];
  for (const length of [31, 40, 41, 39]) {
    const prompt = promptOf(50).slice(0, length);
    const options = { maxTokens: length === 40 ? 1 : 12 };
    expect((await ask(warm, prompt, options)).said).toEqual((await ask(cold, prompt, options)).said);
  }
});

it('shares only within a key', async () => {
  const model = await load(modelOfKind('llama'), ONE_THREAD);
  const cached = [];
  for (const cacheKey of ['a', 'b', undefined, 'a', undefined])
    cached.push((await ask(model, promptOf(70), { cacheKey })).cached);
  expect(cached).toEqual([0, 0, 0, 69, 69]);
  await expectFailure(ask(model, [1], { cacheKey: 5 }), 'INVALID_ARGUMENT', 'cacheKey');
  await expectFailure(load(modelOfKind('llama'), { prefixCache: 'yes' }), 'INVALID_ARGUMENT', 'prefixCache');
});

it('gives up the least recently used prefix first, from its end', async () => {
  const pageBytes = 2 * 2 * (16 + 32) * 32 * 4;
  const model = await load(modelOfKind('llama'), { ...ONE_THREAD, maxCacheBytes: 7 * pageBytes });
  const cached = [];
  for (const length of [70, 71, 70, 72, 71, 72]) cached.push((await ask(model, promptOf(length))).cached);
  expect(cached).toEqual([0, 0, 69, 0, 32, 71]);
});

it('keeps prefixes through a pause in a chat, and gives their memory back after ten idle minutes', async () => {
  const model = await load(modelOfKind('llama'), ONE_THREAD);
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  await ask(model, promptOf(70));
  await new Promise(setImmediate);
  vi.advanceTimersByTime(599_000);
  expect(model.stats().prefixBytes).toBeGreaterThan(0);
  vi.advanceTimersByTime(1000);
  expect([model.stats().prefixBytes, (await ask(model, promptOf(70))).cached]).toEqual([0, 0]);
});
