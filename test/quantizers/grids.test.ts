import { describe, expect, it, vi } from 'vitest';
import { matmul, quantizeTensor } from '../../ts/index.js';
import { smoothingFactors } from '../../ts/transforms/smoothing.js';
import { describeOnEachIsa } from '../support/engines.js';
import { expectWithin, presetNoise, rangeNoise } from '../support/noise.js';
import {
  correlated,
  decibels,
  gaussian,
  largestGap,
  plainProduct,
  relativeError,
} from '../support/numbers.js';

const PRESETS = ['default', 'rtn', 'gptq', 'dgq'];

describeOnEachIsa('uniform grids', (engine) => {
  const weights = gaussian(128, 2048);

  // The figures were computed with NumPy, for asymmetric INT4 with searched scales. Too good fails too.
  it.each([
    [128, 20.44, 20.35],
    [64, 21.17, 21.03],
    [32, 22.14, 21.97],
  ])('reach the known signal to noise in groups of %i', async (groupSize, floatScales, dualGrained) => {
    for (const [format, expected] of [
      ['integer', floatScales],
      ['dual-grained', dualGrained],
    ] as const) {
      const packed = await quantizeTensor(weights, { extends: 'dgq', weights: { format, groupSize } });
      expect(Math.abs(decibels(packed.dequantize().data, weights.data) - expected)).toBeLessThan(0.15);
    }
  });

  // 6.02 dB a bit is the limit for any code; good scalar grids lose 3 to 8 dB to it.
  it.each([2, 3, 4, 5, 6, 8])('stay in the band of scalar quantizers at %i bits', async (bits) => {
    for (const format of ['integer', 'dual-grained'] as const) {
      const packed = await quantizeTensor(weights, { weights: { format } }, { bits });
      const loss = 6.02 * packed.bitsPerWeight - decibels(packed.dequantize().data, weights.data);
      expect(loss).toBeGreaterThan(2);
      expect(loss).toBeLessThan(bits < 6 ? 5.5 : bits);
    }
  });

  it('send ties to the even code', async () => {
    const data = Float32Array.of(0, 15, 0.5, 1.5, 2.5, 3.5, 13.5, 14.5);
    const packed = await quantizeTensor({ data, shape: [1, 8] }, 'rtn');
    expect([...packed.dequantize().data]).toEqual([0, 15, 0, 2, 2, 4, 14, 14]);
  });

  it('keep zero in the middle when symmetric', async () => {
    const packed = await quantizeTensor(
      { data: [7, 1.4, 0.2, 3], shape: [1, 4] },
      { extends: 'rtn', weights: { symmetric: true } },
    );
    expect([...packed.dequantize().data]).toEqual([7, 1, 0, 3]);
  });

  it.each(PRESETS)('survive flat, one-signed and wildly scaled rows under %s', async (preset) => {
    const rows = [
      () => 0,
      () => 3,
      (v) => Math.abs(v),
      (v) => -Math.abs(v),
      (v) => 1e-9 * v,
      (v, k) => (k % 2 ? 1e6 : 1e-9) * v,
      (v, k) => (k < 128 ? 0 : v),
    ];
    const w = gaussian(rows.length, 172);
    w.data = w.data.map((value, at) => rows[Math.floor(at / 172)](value, at % 172));
    const x = gaussian(400, 172, 2);
    x.data = x.data.map((value) => 1e5 * value);
    const packed = await quantizeTensor(w, preset, { activations: x });
    const restored = packed.dequantize().data;
    const row = (values, index) => values.subarray(index * 172, (index + 1) * 172);
    expect(largestGap(row(restored, 0), row(w.data, 0))).toBe(0);
    // A row whose every other value is zero has twice a Gaussian's noise for its power, and the others have less.
    const bound = 1.2 * Math.sqrt(2 * rangeNoise(4, 128));
    for (let index = 1; index < rows.length; index++)
      expect(relativeError(row(restored, index), row(w.data, index))).toBeLessThan(bound);

    const { data } = await matmul(x, packed);
    expect(relativeError(data, plainProduct(x, packed.dequantize()))).toBeLessThan(
      1.2 * Math.sqrt(presetNoise(preset, 172).inputs) + 1e-6,
    );
    vi.stubEnv('LOWBIT_ISA', 'scalar');
    const integerActivations = preset === 'default' || preset === 'dgq';
    const allowed = integerActivations || engine.instructionSet === 'scalar' ? 0 : 1e-6;
    expect(relativeError((await matmul(x, packed)).data, data)).toBeLessThanOrEqual(allowed);
  });

  it("have less output error from DGQ's search than from one that ignores the inputs", async () => {
    const [w, activations] = [gaussian(64, 256), correlated(600, 256)];
    const errors = [];
    for (const rule of ['output-error', 'grid-search', 'min-max'] as const) {
      const packed = await quantizeTensor(w, { extends: 'dgq', scales: { rule } }, { activations });
      errors.push(
        relativeError(plainProduct(activations, packed.dequantize()), plainProduct(activations, w)),
      );
    }
    expect(errors[0]).toBeLessThan(0.9 * errors[1]);
    expect(errors[1]).toBeLessThan(errors[2]);
  });

  it("clip a weight that no input meets, under DGQ's search of row scales", async () => {
    const [w, activations] = [gaussian(64, 100), gaussian(300, 100, 2)];
    w.data = w.data.map((value, at) => (at % 100 === 0 ? 10 : value));
    activations.data = activations.data.map((value, at) => (at % 100 === 0 ? 0 : value));
    const packed = await quantizeTensor(
      w,
      { extends: 'dgq', transforms: { smoothing: 'none' } },
      { activations, bits: 8 },
    );
    // The search goes down to 0.7 of the scale that covers a row, and picks a lucky one of those near there.
    expectWithin(
      relativeError(plainProduct(activations, packed.dequantize()), plainProduct(activations, w)),
      (0.7 * 10) / 127 / Math.sqrt(12),
      [0.9, 1.05],
    );
  });
});

describe('smoothing', () => {
  it('brings the channels above the percentile down to it', () => {
    const largest = Float32Array.from({ length: 400 }, (_, channel) => channel + 1).fill(3980, 399);
    const factors = smoothingFactors(
      { smoothing: 'percentile', percentile: 99.5, alpha: 0 },
      { largest, meanSquares: largest },
      { ratio: 1 },
    );
    expect(largestGap(factors, [...Array(398).fill(1), 399 / 398, 10])).toBeLessThan(1e-6);
  });

  it.each([
    ['half', 1, [0, 1, 2, 2, 0]],
    ['full', 1, [0, 1, 2, 3, 0]],
    [9, 1, [0, 1, 2, 6, 0]],
    [9, 0.25, [0, 0, 0, 4, 0]],
  ])('shifts channels by whole octaves up to %s, under the clipping ratio %d', (maxShift, ratio, shifts) => {
    const largest = Float32Array.of(64, 40, 14, 1, 0);
    const settings: any = { smoothing: 'power-of-two', maxShift };
    const factors = smoothingFactors(settings, { largest, meanSquares: largest }, { grid: 'e2m1', ratio });
    expect([...factors!]).toEqual(shifts.map((shift) => 2 ** -shift));
  });

  it.each([{ smoothing: 'percentile' }, { smoothing: 'power' }, { hadamard: true }] as const)(
    '%j protects INT8 inputs from an outlier channel',
    async (transforms) => {
      const [w, x] = [gaussian(32, 400), gaussian(500, 400, 2)];
      w.data = w.data.map((value, at) => (at % 400 === 7 ? value / 100 : value));
      x.data = x.data.map((value, at) => (at % 400 === 7 ? value * 100 : value));
      const errorOf = async (given, scale) => {
        const recipe = {
          extends: 'dgq',
          transforms: { smoothing: 'none', ...given },
          activations: { scale },
        };
        const packed = await quantizeTensor(w, recipe, { bits: 8, activations: x });
        return relativeError((await matmul(x, packed)).data, plainProduct(x, w));
      };
      for (const scale of ['per-token', 'static'])
        expect(await errorOf(transforms, scale)).toBeLessThan((await errorOf({}, scale)) / 3);
    },
  );
});
