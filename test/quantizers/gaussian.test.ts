import { describe, expect, it } from 'vitest';
import { gaussianQuantizer, gaussianSignalToNoise } from '../../ts/index.js';

/** By the midpoint rule. */
function integratedError(levels: number[]) {
  let sum = 0;
  for (let x = -9 + 5e-4; x < 9; x += 1e-3)
    sum += Math.min(...levels.map((level) => (x - level) ** 2)) * Math.exp((-x * x) / 2);
  return (sum * 1e-3) / Math.sqrt(2 * Math.PI);
}

describe('quantizers for Gaussian data', () => {
  // The figures were computed with NumPy and SciPy.
  it.each([
    [2, 1.711, 0.12779, 0.9957, 0.11885, 0.117482],
    [3, 2.152, 0.03893, 0.586, 0.03744, 0.034548],
    [4, 2.559, 0.01174, 0.3352, 0.01154, 0.009501],
  ])(
    'at %i bits have the known clipping points and errors',
    (bits, modelClip, modelError, scale, uniformError, lloydMaxError) => {
      const modelled = gaussianQuantizer({ grid: 'uniform', bits, clipping: 'model' });
      expect(modelled.clip).toBeCloseTo(modelClip, 3);
      expect(modelled.meanSquaredError).toBeCloseTo(modelError, 4);
      const { levels, meanSquaredError } = gaussianQuantizer({ grid: 'uniform', bits });
      expect(levels).toHaveLength(2 ** bits);
      expect(levels[1] - levels[0]).toBeCloseTo(scale, 4);
      expect(meanSquaredError).toBeCloseTo(uniformError, 5);
      expect(gaussianQuantizer({ grid: 'non-uniform', bits }).meanSquaredError).toBeCloseTo(lloydMaxError, 6);
    },
  );

  it('scale E2M1 as known', () => {
    const { clip, levels, meanSquaredError } = gaussianQuantizer({ grid: 'e2m1' });
    expect(clip! / 6).toBeCloseTo(0.4871, 4);
    expect(meanSquaredError).toBeCloseTo(0.01268, 5);
    expect(levels).toHaveLength(15);
  });

  it.each([
    { grid: 'uniform', bits: 1 },
    { grid: 'uniform', bits: 8 },
    { grid: 'non-uniform', bits: 6 },
    { grid: 'e3m0' },
    { grid: 'e4m3' },
  ] as const)('report the error that integration gives for %j', (grid) => {
    const { levels, meanSquaredError } = gaussianQuantizer(grid);
    expect(meanSquaredError / integratedError(levels)).toBeCloseTo(1, 2);
  });

  it("have the curves of the paper's first figure", () => {
    const peak = (grid) =>
      gaussianSignalToNoise({ ...grid, clip: gaussianQuantizer({ ...grid, clipping: 'model' }).clip }).model;
    const far = (grid) => gaussianSignalToNoise({ ...grid, clip: 12 }).model;
    const [int4, e2m1, e3m0] = [{ grid: 'uniform', bits: 4 }, { grid: 'e2m1' }, { grid: 'e3m0' }];
    expect([peak(int4) > peak(e2m1), peak(e2m1) > peak(e3m0)]).toEqual([true, true]);
    expect([far(int4) < far(e2m1), far(e2m1) < far(e3m0)]).toEqual([true, true]);
    // With a fine grid the model is exact.
    const { model, exact } = gaussianSignalToNoise({ grid: 'e2m5', clip: 5 });
    expect(model).toBeCloseTo(exact, 1);
  });

  it.each([
    { grid: 'uniform' },
    { grid: 'non-uniform', bits: 7 },
    { grid: 'e2m1', bits: 4 },
    { grid: 'log' },
  ])('refuse %j', (grid: any) => {
    expect(() => gaussianQuantizer(grid)).toThrow(expect.objectContaining({ code: 'INVALID_ARGUMENT' }));
  });
});
