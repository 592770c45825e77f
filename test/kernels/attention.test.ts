import { expect, it } from 'vitest';
import { attentionQuantizers } from '../../ts/formats/attention.js';
import { describeOnEachIsa, runOperations, scope, slot, upload } from '../support/engines.js';
import { levelsOf, nearestMagnitude } from '../support/grids.js';
import { gaussian, largestGap, softmax } from '../support/numbers.js';

const CASES = [
  { tokens: 1, heads: 1, keyHeads: 1, headSize: 1 },
  { tokens: 33, heads: 6, keyHeads: 2, headSize: 7 },
  { tokens: 300, heads: 3, keyHeads: 1, headSize: 40, rotary: true },
  { tokens: 600, heads: 2, keyHeads: 2, headSize: 16, window: 70, rotary: true },
  { tokens: 70, heads: 35, keyHeads: 1, headSize: 4, window: 1 },
  { tokens: 1100, heads: 1, keyHeads: 1, headSize: 64, window: 600 },
];

function operandsOf({ tokens, heads, keyHeads, headSize, rotary }: any) {
  const frequencies =
    rotary && Float32Array.from({ length: headSize / 2 }, (_, pair) => 100 ** ((-2 * pair) / headSize));
  return {
    frequencies,
    tensors: [heads, keyHeads, keyHeads].map((count, seed) => gaussian(tokens, count * headSize, seed)),
  };
}

function rounder(quantizer) {
  const levels = quantizer && levelsOf(quantizer.grid);
  return (value: number) =>
    levels ? quantizer.scale * nearestMagnitude(levels, value / quantizer.scale) : value;
}

function plainAttention(shape) {
  const { rounding = {} } = shape;
  const { tokens, heads, keyHeads, headSize, window = Infinity } = shape;
  const { frequencies, tensors } = operandsOf(shape);
  const [queries, keys, values] = tensors.map(({ data, shape: [, width] }, which) =>
    Array.from({ length: data.length / headSize }, (_, index) => {
      const head = [...data.subarray(index * headSize, (index + 1) * headSize)];
      if (!frequencies || which === 2) return head;
      const half = headSize / 2;
      return head.map((value, i) => {
        const angle = Math.fround(Math.floor((index * headSize) / width) * frequencies[i % half]);
        return value * Math.cos(angle) + (i < half ? -head[i + half] : head[i - half]) * Math.sin(angle);
      });
    }).map((head) => head.map(rounder(rounding[['queries', 'keys', 'values'][which]]))),
  );
  const roundProbability = rounder(rounding.probabilities);
  return Array.from({ length: tokens * heads }, (_, index) => {
    const [position, keyHead] = [Math.floor(index / heads), Math.floor((index % heads) / (heads / keyHeads))];
    const seen = Array.from(
      { length: Math.min(window, position + 1) },
      (_unused, back) => (position - back) * keyHeads + keyHead,
    );
    const weights = softmax(
      seen.map((key) => 0.4 * keys[key].reduce((sum, value, i) => sum + value * queries[index][i], 0)),
    ).map(roundProbability);
    return queries[index].map((_unused, i) =>
      seen.reduce((sum, key, at) => sum + weights[at] * values[key][i], 0),
    );
  }).flat();
}

/** In steps of `chunk` tokens, on pages in reverse order that start out full of NaN. */
async function attend(engine, shape, halfCache: boolean, chunk: number) {
  const { frequencies, tensors } = operandsOf(shape);
  const ports = [...tensors.map(upload), scope.matrix(...tensors[0].shape)];
  const [queries, keys, values, output] = ports.map((port, index) => slot(index, port.columns));
  const rotary = frequencies && { frequencies: scope.vector(frequencies), rotaryScale: 1 };
  const operation = {
    kind: 'attention',
    queries,
    keys,
    values,
    output,
    headSize: shape.headSize,
    scale: 0.4,
    window: shape.window,
    quantizers: attentionQuantizers(shape.rounding ?? {}),
    ...rotary,
  };
  const cache = scope.bytes(2 ** 20);
  cache.write(new Uint8Array(cache.size).fill(255));
  const pages = Int32Array.from({ length: 35 }, (_, page) => 34 - page);
  for (let first = 0; first < shape.tokens; first += chunk) {
    const rows = Math.min(chunk, shape.tokens - first);
    const step = { cache, segments: [{ rows, firstPosition: first, pages }] };
    await runOperations(
      engine,
      ports.map((port) => port.rowRange(first, rows)),
      [operation],
      step,
      halfCache,
    );
  }
  return ports[3].read();
}

const expectations = new Map(CASES.map((shape) => [shape, plainAttention(shape)]));

describeOnEachIsa('attention', (engine) => {
  it.each(CASES)('equals its definition for %j', async (shape) => {
    expect(largestGap(await attend(engine, shape, false, Infinity), expectations.get(shape)!)).toBeLessThan(
      2e-5,
    );
    expect(largestGap(await attend(engine, shape, true, Infinity), expectations.get(shape)!)).toBeLessThan(
      6e-3,
    );
  });

  it.each(CASES)('gives the same bits however the sequence is cut, for %j', async (shape) => {
    const whole = await attend(engine, shape, true, Infinity);
    for (const chunk of [1, 45]) expect(largestGap(await attend(engine, shape, true, chunk), whole)).toBe(0);
  });

  it('rounds each operand of its products to its grid, in any steps and either cache', async () => {
    const rounding = {
      queries: { grid: 'e2m1', scale: 0.3 },
      keys: { grid: 'e5m2', scale: 1e-9 },
      probabilities: { grid: 'e3m0', scale: 0.004 },
      values: { grid: 'int4', scale: 0.35 },
    };
    const shape = { tokens: 300, heads: 2, keyHeads: 1, headSize: 6, rotary: true, window: 280, rounding };
    const actual = await attend(engine, shape, true, Infinity);
    expect(largestGap(actual, plainAttention(shape))).toBeLessThan(2e-5);
    expect(largestGap(actual, await attend(engine, shape, false, 45))).toBe(0);
  });

  it('rounds cached values to the nearest half, and saturates past the largest', async () => {
    const given = [1e5, -1e5, 1 + 2 ** -11, 1 + 3 * 2 ** -11, 2 ** -25, 3 * 2 ** -25, 65_519];
    const ports = [scope.matrix(1, 7), scope.vector(Float32Array.from(given)), scope.matrix(1, 7)];
    const operation = {
      kind: 'attention',
      queries: slot(0, 7),
      keys: slot(0, 7),
      values: slot(1, 7),
      output: slot(2, 7),
      headSize: 7,
      scale: 1,
    };
    await runOperations(
      engine,
      ports,
      [operation],
      { segments: [{ rows: 1, firstPosition: 0, pages: Int32Array.of(0) }] },
      true,
    );
    expect([...ports[2].read()]).toEqual([65_504, -65_504, 1, 1 + 2 ** -9, 0, 2 ** -23, 65_504]);
  });
});
