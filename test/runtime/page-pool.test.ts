import fc from 'fast-check';
import { expect, it } from 'vitest';
import { NO_PAGE, PagePool } from '../../ts/runtime/page-pool.js';
import { collect, load } from '../support/models.js';
import { writeLayout } from '../support/saved-layouts.js';
import { tempFolder } from '../support/temp.js';

it('keeps every position that a window still reaches, and no page twice, in a pool that just fits', () => {
  const windows = fc.array(fc.oneof(fc.integer({ min: 1, max: 100 }), fc.constant(Infinity)), {
    maxLength: 3,
  });
  const sizes = fc.tuple(
    fc.nat(2),
    fc.integer({ min: 1, max: 400 }),
    fc.integer({ min: 1, max: 70 }),
    fc.integer({ min: 6, max: 30 }),
  );
  fc.assert(
    fc.property(windows, sizes, (tables, [statePages, prompt, ahead, capacity]) => {
      const pool = new PagePool(capacity, { statePages, windows: tables });
      const [longest, pages, held] = [pool.longestSequence(450, ahead), [] as number[], new Map()];
      expect(longest === 450 || !pool.fit([], { tokens: longest + 1, ahead })).toBe(true);
      const slotOf = (table: number, at: number) =>
        32 * pages[statePages + (at >> 5) * tables.length + table] + (at % 32);
      for (
        let cached = 0, tokens = Math.min(prompt, longest);
        tokens <= longest;
        tokens = Math.max(tokens, cached + 1)
      ) {
        const taken = pool.fit(pages, { tokens, cached, ahead })
          ? pages.filter((page) => page !== NO_PAGE)
          : [NaN];
        const first = cached;
        cached = Math.min(tokens, cached + ahead);
        let isWhole = new Set(taken).size === pool.usedPages && taken.every((page) => page < capacity);
        for (const table of tables.keys())
          for (let at = first; at < cached; at++) held.set(slotOf(table, at), 1000 * table + at);
        for (const [table, window] of tables.entries())
          for (let at = Math.max(0, first + 1 - window); at < cached; at++)
            isWhole &&= slotOf(table, at) >= 0 && held.get(slotOf(table, at)) === 1000 * table + at;
        if (!isWhole) return false;
      }
      pool.release(pages);
      return pool.usedPages === 0;
    }),
    { seed: 1, numRuns: 60 },
  );
});

// 32 positions of one layer, in floats: a key of 20, and a value that is padded to 32.
const PAGE_BYTES = 32 * (20 + 32) * 4;

it('holds only the window of a sliding layer, and all of a full one', async () => {
  const folder = writeLayout(tempFolder(), 'gemma3', { 'config.json': { max_position_embeddings: 4000 } });
  const prompt = Array.from({ length: 1480 }, (_, at) => (at * at) % 251);
  const model = await load(folder, { threads: 1, maxCacheBytes: (48 + 18) * PAGE_BYTES });
  expect(model.contextLength).toBe(48 * 32);
  const bytes: number[] = [];
  for await (const _ of model.generate(prompt, { maxTokens: 24, ignoreEos: true }))
    bytes.push(model.stats().cacheBytes);
  // Generation runs ahead of its reader, and frees its pages when it ends.
  expect(bytes.findLast(Boolean)).toBe((47 + 1) * PAGE_BYTES);
});

it('runs 32,000 tokens through windows in a few pages, with the logits of their end alone', async () => {
  const config = { max_position_embeddings: 32_768, layer_types: ['sliding_attention', 'sliding_attention'] };
  const folder = writeLayout(tempFolder(), 'gemma3', { 'config.json': config });
  const model = await load(folder, { threads: 1, maxCacheBytes: 18 * 2 * PAGE_BYTES });
  const prompt = Array.from({ length: 32_000 }, (_, at) => (at * at) % 251);
  const settings = { maxTokens: 8, ignoreEos: true };
  // Two windows of 9 reach back 16 tokens.
  expect(await collect(model.generate(prompt, settings))).toEqual(
    await collect(model.generate(prompt.slice(-17), settings)),
  );
});
