import { describe, expect, it } from 'vitest';
import { fitQuantizer, matmul, optimalScale, quantizeTensor } from '../../ts/index.js';
import { describeOnEachIsa } from '../support/engines.js';
import { expectFailure } from '../support/failure.js';
import { asRounded, levelsOf } from '../support/grids.js';
import { noiseOf, symmetricNoise } from '../support/noise.js';
import {
  correlated,
  decibels,
  gaussian,
  largestGap,
  plainProduct,
  relativeError,
} from '../support/numbers.js';

const NORMAL = gaussian(1, 400_000).data;

function signed(name: string) {
  return levelsOf(name).flatMap((level) => [level, -level]);
}

function squaredError(actual, expected) {
  return expected.reduce((sum, value, at) => sum + (actual[at] - value) ** 2, 0);
}

async function rounded(w, weights: object, scales: object, rest = {}) {
  return (await quantizeTensor(w, { extends: 'rtn', weights, scales, ...rest })).dequantize().data;
}

describe('fitQuantizer', () => {
  it.each([
    [{ grid: 'uniform', bits: 2 }, 0.11885],
    [{ grid: 'uniform', bits: 4 }, 0.01154],
    [{ grid: 'non-uniform', bits: 3 }, 0.034548],
    [{ grid: 'e2m1' }, 0.01268],
  ] as const)('reaches the Gaussian optimum of %j, analytically and by iteration', async (grid, optimum) => {
    const values = NORMAL.map((value) => 3 * value - 7);
    for (const method of ['analytic', 'iterative'] as const) {
      const { meanSquaredError } = await fitQuantizer(values, { ...grid, method });
      expect(Math.abs(meanSquaredError / 9 / optimum - 1)).toBeLessThan(0.01);
    }
    expect((await fitQuantizer(values, { ...grid, method: 'min-max' })).meanSquaredError).toBeGreaterThan(
      11 * optimum,
    );
  });

  it('clips where the paper does, on request', async () => {
    const fit = await fitQuantizer(NORMAL, {
      grid: 'uniform',
      bits: 2,
      method: 'analytic',
      clipping: 'model',
    });
    expect(fit.meanSquaredError).toBeCloseTo(0.12779, 3);
  });

  it('iterates to the closed form for evenly spread values, where the analytic grid is too wide', async () => {
    const values = Float32Array.from({ length: 8000 }, (_, at) => (at + 0.5) / 1000);
    const centres = Array.from({ length: 8 }, (_, cell) => cell + 0.5);
    for (const grid of ['uniform', 'non-uniform'] as const)
      expect(largestGap((await fitQuantizer(values, { grid, bits: 3 })).levels, centres)).toBeLessThan(0.01);
    expect(
      (await fitQuantizer(values, { grid: 'uniform', bits: 3, method: 'analytic' })).levels[0],
    ).toBeLessThan(0);
  });

  it('takes the means of equal shares as quantile levels', async () => {
    const options = { grid: 'non-uniform', bits: 1, method: 'quantile' } as const;
    expect((await fitQuantizer([9, 1, 2, 100], options)).levels).toEqual([1.5, 54.5]);
    expect((await fitQuantizer([0, 3, 9], options)).levels).toEqual([1, 7]);
  });

  it('fits constant values, and says what is wrong with its arguments', async () => {
    expect((await fitQuantizer([0, 0], { grid: 'e2m1' })).meanSquaredError).toBe(0);
    expect((await fitQuantizer([5, 5], { grid: 'uniform', bits: 2 })).meanSquaredError).toBeLessThan(1e-3);
    await expectFailure(fitQuantizer([], { grid: 'e2m1' }), 'INVALID_ARGUMENT', 'empty');
    await expectFailure(fitQuantizer([1, NaN], { grid: 'e2m1' }), 'NOT_FINITE');
    await expectFailure(
      fitQuantizer([1], { grid: 'e2m1', method: 'quantile' }),
      'INVALID_ARGUMENT',
      'non-uniform',
    );
  });
});

describeOnEachIsa('scale rules in recipes', () => {
  const heavy = gaussian(12, 200);
  heavy.data = heavy.data.map((value, at) => value * Math.abs(value) * (1 + Math.floor(at / 200)));
  const INT4 = Array.from({ length: 16 }, (_, code) => code - 8);

  it.each([
    [{ format: 'minifloat', groupSize: 'row' }, signed('e2m1'), 1e-5],
    [{ format: 'minifloat', minifloat: 'e3m2', groupSize: 'tensor' }, signed('e3m2'), 1e-3],
    [{ format: 'levels', bits: 2, groupSize: 'row' }, [-3, -1, 1, 3], 1e-5],
    // Scales of groups are rounded to bfloat16.
    [{ format: 'integer', groupSize: 64 }, INT4, 5e-3],
    [{ format: 'integer', groupSize: 'tensor' }, INT4, 5e-3],
    [{ format: 'dual-grained', bits: 8 }, Array.from({ length: 256 }, (_, code) => code - 128), 1e-4],
  ])('`optimal` gives %j the least error that any scale can', async (weights: any, codebook, slack) => {
    const { groupSize = 'row' } = weights;
    const [width, size] =
      groupSize === 'tensor' ? [2400, 2400] : [200, groupSize === 'row' ? 200 : groupSize];
    let least = 0;
    for (let row = 0; row < 2400; row += width) {
      for (let first = 0; first < width; first += size)
        least += optimalScale(
          heavy.data.subarray(row + first, row + Math.min(first + size, width)),
          codebook,
        ).loss;
    }
    const errorOf = async (rule) =>
      squaredError(await rounded(heavy, { ...weights, symmetric: true }, { rule }), heavy.data);
    expect(Math.abs((await errorOf('optimal')) / least - 1)).toBeLessThan(slack);
    for (const rule of ['min-max', 'grid-search', 'iterative', 'analytic'])
      expect(await errorOf(rule)).toBeGreaterThan(least * (1 - 1e-4));
  });

  it.each([
    [{ levels: 'uniform' }, 0.01154],
    [{ levels: 'gaussian' }, 0.009501],
    [{ levels: 'lloyd' }, 0.009501],
    [{ format: 'minifloat' }, 0.01268],
  ])('%j reaches its Gaussian optimum on rows of any mean and size', async (weights, optimum) => {
    const w = {
      data: NORMAL.map((value, at) => (at < 100_000 ? value + 2 : value - 0.5)),
      shape: [4, 100_000],
    };
    for (const rule of ['analytic', 'iterative']) {
      const data = await rounded(w, { format: 'levels', groupSize: 'row', ...weights }, { rule });
      expect(Math.abs(squaredError(data, w.data) / 400_000 / optimum - 1)).toBeLessThan(0.015);
    }
  });

  it('fits levels to weights that are not Gaussian', async () => {
    const qualityOf = async (levels) =>
      decibels(
        await rounded(heavy, { format: 'levels', groupSize: 'row', levels }, { rule: 'analytic' }),
        heavy.data,
      );
    expect(await qualityOf('lloyd')).toBeGreaterThan((await qualityOf('gaussian')) + 3);
    expect(await qualityOf('lloyd')).toBeGreaterThan(await qualityOf('quantile'));
  });

  it.each(
    ['dual-grained', 'integer', 'dual-precision', 'minifloat', 'levels'].flatMap((format) =>
      ['min-max', 'grid-search', 'output-error', 'optimal', 'iterative', 'analytic'].map((rule) => [
        format,
        rule,
      ]),
    ),
  )('%s under %s keeps odd rows, and gains from error feedback', async (format: any, rule: any) => {
    const [w, x] = [gaussian(24, 100), correlated(400, 100)];
    w.data.fill(0, 0, 100).fill(0.75, 100, 200);
    // The coarsest of these grids is one for the whole row that clips nothing.
    const coarsest = 1.2 * Math.sqrt(symmetricNoise(7, 100));
    for (const groupSize of format.startsWith('dual') ? [32] : ([32, 'row'] as const)) {
      const errorOf = async (method) => {
        const recipe = {
          extends: 'rtn',
          weights: { format, groupSize },
          scales: { rule },
          rounding: { method },
        };
        const actual = (await quantizeTensor(w, recipe, { activations: x })).dequantize();
        if (method === 'nearest') {
          expect(largestGap(actual.data.subarray(0, 200), w.data.subarray(0, 200))).toBeLessThan(0.2);
          // NumPy's searched grids reach 22.14 dB in groups of 32, and the last group here is shorter still.
          const error = relativeError(actual.data.subarray(200), w.data.subarray(200));
          expect(error).toBeGreaterThan(0.9 * Math.sqrt(noiseOf(22.14)));
          expect(error).toBeLessThan(coarsest);
        }
        return relativeError(plainProduct(x, actual), plainProduct(x, w));
      };
      const nearest = await errorOf('nearest');
      expect(nearest).toBeLessThan(coarsest);
      expect(await errorOf('error-feedback')).toBeLessThan(0.7 * nearest);
    }
  });

  it('gives static activations the optimal scale of all the calibration values', async () => {
    const identity = {
      data: Float32Array.from({ length: 400 }, (_, at) => Number(at % 21 === 0)),
      shape: [20, 20],
    };
    const x = { ...heavy, shape: [120, 20] };
    const recipe: any = {
      extends: 'rtn',
      weights: { format: 'minifloat', symmetric: true },
      activations: { format: 'integer', bits: 4, scale: 'static', rule: 'optimal' },
    };
    const { data } = await matmul(x, await quantizeTensor(identity, recipe, { activations: x }));
    const { scale, loss } = optimalScale(x.data, signed('int4'));
    expect(squaredError(data, x.data) / loss).toBeCloseTo(1, 4);
    expect(relativeError(data, asRounded(x, 'int4', scale).data)).toBeLessThan(0.02);
  });
});
