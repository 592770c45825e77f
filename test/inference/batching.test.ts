import { setTimeout as sleep } from 'node:timers/promises';
import { beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { describeOnEachIsa } from '../support/engines.js';
import { expectFailure } from '../support/failure.js';
import { collect, load, quantizeTiny, tinyModel } from '../support/models.js';
import { largestGap } from '../support/numbers.js';
import { promptOf, watchSteps } from '../support/passes.js';

const ENDLESS = { maxTokens: Infinity, ignoreEos: true };
/** Two decoder layers of two key heads, each with keys of 16 and values padded to 32, as halves. */
const PAGE_BYTES = 2 * 2 * (16 + 32) * 32 * 2;
const folders: Record<string, string> = {};

beforeAll(async () => {
  folders.float = tinyModel('llama', { max_position_embeddings: 2048 });
  for (const recipe of ['default', 'rtn'])
    folders[recipe] = (await quantizeTiny(folders.float, { recipe })).output;
});

describeOnEachIsa('a request', () => {
  it.each(['float', 'default', 'rtn'])(
    'gets the same output from %s whatever its company, threads and cache',
    async (name) => {
      const prompts = [1, 5, 31, 32, 33, 100, 270, 600, 2, 3].map(promptOf);
      const options = (index: number) => ({
        maxTokens: 40,
        ignoreEos: true,
        temperature: index % 2,
        seed: index,
      });
      const alone = await load(folders[name], { threads: 1 });
      const expected = [];
      for (const [index, prompt] of prompts.entries())
        expected.push(await collect(alone.generate(prompt, options(index))));
      const logits = await alone.logits(prompts[7]);

      for (const settings of [
        { threads: 2 },
        { threads: 7, maxBatch: 3 },
        { threads: 3, maxCacheBytes: 21 * PAGE_BYTES * (name === 'float' ? 2 : 1) },
      ]) {
        const model = await load(folders[name], settings);
        const streams = prompts.map((prompt, index) =>
          sleep(index % 3).then(() => collect(model.generate(prompt, options(index)))),
        );
        const [together, ...outputs] = await Promise.all([model.logits(prompts[7]), ...streams]);
        expect(outputs).toEqual(expected);
        expect(largestGap(together, logits)).toBe(0);
        expect(model.stats()).toMatchObject({ running: 0, waiting: 0, cacheBytes: 0 });
      }
    },
  );
});

/** Drafts would add rows and pages, and more of them on some processors. */
const loadPlain = (options = {}) => load(folders.default, { draft: false, ...options });

describe('continuous batching', () => {
  it('serves concurrent calls in shared passes', async () => {
    const [model, steps] = [await loadPlain(), watchSteps()];
    await Promise.all(
      [3, 4, 5].map((length) => collect(model.generate(promptOf(length), { maxTokens: 3, ignoreEos: true }))),
    );
    expect(steps()).toEqual([
      [3, 4, 5],
      [1, 1, 1],
      [1, 1, 1],
    ]);
  });

  it('cuts a long prompt into chunks while another stream goes on', async () => {
    const model = await loadPlain();
    const stream = model.generate([1], ENDLESS);
    await stream.next();
    const steps = watchSteps();
    await collect(model.generate(promptOf(1000), { maxTokens: 1 }));
    await stream.return();
    const withPrompt = steps().filter((parts) => parts.some((length) => length > 1));
    expect(withPrompt).toEqual([...Array(15).fill([1, 64]), [1, 40]]);
  });

  it('lets short prompts pass a long one without starving it', async () => {
    const [model, steps] = [await loadPlain({ prefixCache: false }), watchSteps()];
    const ask = (length: number) => collect(model.generate(promptOf(length), { maxTokens: 1 }));
    await Promise.all([1000, 200, 200, 200, 200].map(ask));
    expect(steps().slice(0, 2)).toEqual([
      [200, 200, 112, 32],
      [88, 200, 224],
    ]);
  });

  it('evicts the youngest when sequences outgrow the cache, and stays within it', async () => {
    const [roomy, tight] = [await loadPlain(), await loadPlain({ maxCacheBytes: 6 * PAGE_BYTES + 5 })];
    const run = (model) =>
      Promise.all(
        [1, 2, 3].map((token) => collect(model.generate([token], { maxTokens: 150, ignoreEos: true }))),
      );
    const expected = await run(roomy);
    const steps = watchSteps();
    expect(await run(tight)).toEqual(expected);
    expect(
      steps()
        .flat()
        .filter((length) => length > 1).length,
    ).toBeGreaterThan(0);
    expect([tight.stats().maxCacheBytes, tight.contextLength]).toEqual([6 * PAGE_BYTES, 192]);
    await expectFailure(tight.logits(promptOf(193)), 'LIMIT_EXCEEDED', 'maxCacheBytes');
    await expectFailure(loadPlain({ maxCacheBytes: 100 }), 'INVALID_ARGUMENT', 'one page');
  });

  it('grows the cache a page at a time', async () => {
    const model = await loadPlain();
    const sizes = new Set();
    for await (const _ of model.generate([1], { maxTokens: 90, ignoreEos: true }))
      sizes.add(model.stats().cacheBytes / PAGE_BYTES);
    expect([...sizes]).toEqual([1, 2, 3, 0]);
  });

  it('refuses requests past the queue, and takes more once there is room', async () => {
    const model = await loadPlain({ maxBatch: 2, maxQueue: 1 });
    const ask = () => collect(model.generate([1], { maxTokens: 20, ignoreEos: true }));
    const accepted = [ask(), ask(), ask()];
    await expectFailure(ask(), 'QUEUE_FULL', 'maxQueue 1');
    expect(await ask().catch(() => 'refused')).toBe('refused');
    expect(await Promise.all(accepted)).toEqual(Array(3).fill(await ask()));
  });

  it('frees a cancelled request at once, running or waiting', async () => {
    const model = await loadPlain({ maxBatch: 1 });
    const [first, second] = [new AbortController(), new AbortController()];
    const running = model.generate(promptOf(40), { ...ENDLESS, signal: first.signal });
    const [started, waiting] = [running.next(), model.generate([1], { signal: second.signal }).next()];
    await started;
    expect(model.stats()).toMatchObject({ running: 1, waiting: 1, cacheBytes: 2 * PAGE_BYTES });
    second.abort(new Error('second'));
    first.abort(new Error('first'));
    expect(model.stats()).toMatchObject({ running: 0, waiting: 0, cacheBytes: 0 });
    await expect(waiting).rejects.toThrow('second');
    await expect(running.next()).rejects.toThrow('first');
    await expect(model.generate([1], { signal: first.signal }).next()).rejects.toThrow('first');

    for await (const _ of model.generate([1], ENDLESS)) break;
    expect(model.stats()).toMatchObject({ running: 0, cacheBytes: 0 });
  });

  it('frees a request whose iterator is closed while it waits for a token', async () => {
    const model = await loadPlain();
    const stream = model.generate(promptOf(2000), ENDLESS);
    const pending = stream.next();
    while (model.stats().running === 0) await new Promise(setImmediate);
    const closing = stream.return();
    expect(model.stats()).toMatchObject({ running: 0, cacheBytes: 0 });
    expect([(await pending).done, (await closing).done]).toEqual([true, true]);
  });

  it('stops working for an abandoned iterator and drops its pages, yet can go on with it', async () => {
    const model = await loadPlain();
    const options = { maxTokens: 200, ignoreEos: true };
    const expected = await collect(model.generate([1], options));
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => void vi.useRealTimers());
    const stream = model.generate([1], options);
    await stream.next();
    while (model.stats().running > 0) await new Promise(setImmediate);
    expect(model.stats().cacheBytes).toBe(3 * PAGE_BYTES);
    vi.advanceTimersByTime(5000);
    expect(model.stats().cacheBytes).toBe(0);
    await new Promise(setImmediate);
    vi.advanceTimersByTime(5000);
    expect((await collect(stream)).tokens).toEqual(expected.tokens.slice(1));
  });

  it('fails what is under way when disposed of, twice without harm', async () => {
    const model = await loadPlain({ maxBatch: 1 });
    const stream = model.generate([1], ENDLESS);
    await stream.next();
    const others = [model.logits(promptOf(500)), collect(model.generate('text')), model.encode('text')].map(
      (call) => expectFailure(call, 'DISPOSED'),
    );
    await Promise.all([model.dispose(), model.dispose(), ...others]);
    await expectFailure(stream.next(), 'DISPOSED');
    await expectFailure(model.logits([1]), 'DISPOSED');
  });
});
