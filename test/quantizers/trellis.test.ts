import { describe, expect, it } from 'vitest';
import { windowLevels } from '../../ts/codecs/trellis.js';
import { TRELLISES } from '../../ts/formats/trellis/tables.js';
import { matmul, quantizeTensor } from '../../ts/index.js';
import { describeOnEachIsa, scope, upload } from '../support/engines.js';
import { expectFailure } from '../support/failure.js';
import { correlated, decibels, gaussian, plainProduct, relativeError } from '../support/numbers.js';
import { trellisLevel } from '../support/stored-vectors.js';

const WIDTHS = [2, 3, 4, 5];

function levelsOfRun(bits: number, codes: number[]) {
  const { tables } = TRELLISES.get(bits)!;
  return codes.map((_, step) =>
    trellisLevel(
      bits,
      tables,
      [0, 1, 2, 3, 4, 5].map((back) => codes[step - back] ?? 0),
    ),
  );
}

function leastError(bits: number, targets: number[]) {
  const { tables } = TRELLISES.get(bits)!;
  let least = Infinity;
  const extend = (window: number[], step: number, error: number) => {
    if (error >= least) return;
    if (step === targets.length) least = error;
    for (let code = 0; step < targets.length && code < 2 ** bits; code++) {
      const next = [code, ...window.slice(0, 5)];
      extend(next, step + 1, error + (targets[step] - trellisLevel(bits, tables, next)) ** 2);
    }
  };
  extend([0, 0, 0, 0, 0], 0, 0);
  return least;
}

describeOnEachIsa('the trellis search', (engine) => {
  it.each(WIDTHS)('finds the path that trying every one finds, at %d bits', async (bits) => {
    const { tables, deviation } = TRELLISES.get(bits)!;
    const [steps, runs] = [bits === 2 ? 11 : 7, 37];
    // Whole levels, so that the search's own rounding of targets changes nothing.
    const data = gaussian(steps, runs, bits).data.map((value) => Math.round(0.7 * deviation * value));
    const [codes, rounded] = [scope.matrix(steps, runs), scope.matrix(steps, runs)];
    await engine.run('roundToTrellis', {
      bits,
      levels: scope.copyOf(windowLevels(bits, tables)),
      targets: upload({ data, shape: [steps, runs] }),
      scales: scope.vector(new Float32Array(runs).fill(1)),
      states: scope.matrix(1, runs),
      codes,
      rounded,
    });
    const ofRun = (all: Float32Array, run: number) => [...all].filter((_, at) => at % runs === run);
    const excesses = Array.from({ length: runs }, (_, run) => {
      const [targets, levels] = [ofRun(data, run), levelsOfRun(bits, ofRun(codes.read(), run))];
      expect(ofRun(rounded.read(), run)).toEqual(levels);
      return (
        levels.reduce((sum, level, at) => sum + (targets[at] - level) ** 2, 0) - leastError(bits, targets)
      );
    });
    // Errors of over five times the usual count for less than their squares, which may tip a rare choice.
    expect(Math.min(...excesses)).toBe(0);
    expect(excesses.filter((excess) => excess > 0).length).toBeLessThanOrEqual(2);
  });

  it('gives the same codes on any number of threads, for an odd shape', async () => {
    const [weights, activations] = [gaussian(67, 1100), correlated(300, 1100)];
    const [one, three] = await Promise.all(
      [1, 3].map((threads) => quantizeTensor(weights, 'trellis', { bits: 3, activations, threads })),
    );
    expect(one.dequantize().data).toEqual(three.dequantize().data);
  });
});

describe('trellis weights', () => {
  // No code beats 6.02 dB for each bit, and scalar ones fall 3.8 dB short of it.
  it.each([
    [2, 0.6, 0.95],
    [3, 0.8, 1.15],
    [4, 0.9, 1.3],
    [5, 1, 1.4],
  ])('at %d bits are %d to %d dB short of the bound, all stored bits counted', async (bits, least, most) => {
    const weights = gaussian(32, 4096);
    const packed = await quantizeTensor(weights, 'trellis', { bits });
    const shortfall = 6.0206 * packed.bitsPerWeight - decibels(packed.dequantize().data, weights.data);
    expect(shortfall).toBeGreaterThan(least);
    expect(shortfall).toBeLessThan(most);
  });

  it.each([2, 4])('keep their lead over scalar codes under error feedback, at %d bits', async (bits) => {
    const [weights, activations] = [gaussian(32, 1200), correlated(3000, 1200)];
    const some = { data: activations.data.subarray(0, 100 * 1200), shape: [100, 1200] };
    const expected = plainProduct(some, weights);
    const quality = async (recipe) => {
      const packed = await quantizeTensor(weights, recipe, { bits, activations });
      return decibels(plainProduct(some, packed.dequantize()), expected) - 6.0206 * packed.bitsPerWeight;
    };
    const fedBack = await quality('trellis');
    expect(fedBack - (await quality({ weights: { format: 'dual-grained' } }))).toBeGreaterThan(1.3);
    expect(
      fedBack - (await quality({ extends: 'trellis', rounding: { method: 'nearest' } })),
    ).toBeGreaterThan(2);
  });

  it('keep a row of zeros, a tiny row and one with a single spike', async () => {
    const weights = gaussian(3, 256);
    weights.data.forEach((value, at) => (weights.data[at] = value * [0, 1e-20, 0][at >> 8]));
    weights.data[600] = 5;
    const packed = await quantizeTensor(weights, 'trellis');
    const { data } = packed.dequantize();
    expect(data.subarray(0, 256).every((value) => value === 0)).toBe(true);
    for (const first of [256, 512])
      expect(
        decibels(data.subarray(first, first + 256), weights.data.subarray(first, first + 256)),
      ).toBeGreaterThan(20);
    const x = gaussian(2, 256, 5);
    expect(
      relativeError((await matmul(x, packed)).data, plainProduct(x, { data, shape: [3, 256] })),
    ).toBeLessThan(0.03);
  });

  it.each([
    [{ extends: 'trellis', weights: { bits: 6 } }, '2, 3, 4, 5'],
    [{ weights: { format: 'trellis', groupSize: 64 } }, 'each row'],
    [{ extends: 'trellis', scales: { rule: 'grid-search' } }, 'analytic'],
    [{ extends: 'trellis', rounding: { order: 'activation' } }, 'natural order'],
    [{ extends: 'gptq', extraBit: true }, 'extraBit'],
  ])('refuse %j', (recipe: any, reason) =>
    expectFailure(quantizeTensor(gaussian(1, 64), recipe), 'INVALID_RECIPE', reason),
  );
});
