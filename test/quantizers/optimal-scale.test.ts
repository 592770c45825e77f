import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { minifloatMagnitudes, parseMinifloat } from '../../ts/codecs/minifloat.js';
import { optimalScale } from '../../ts/index.js';
import { gaussian } from '../support/numbers.js';

const INT4 = Array.from({ length: 16 }, (_, code) => code - 8);
const sum = (numbers: number[]) => numbers.reduce((a, b) => a + b, 0);

function nearest(values: number[], codebook: number[], scale: number) {
  return values.map((value) =>
    codebook.reduce((a, b) => (Math.abs(value - scale * b) < Math.abs(value - scale * a) ? b : a)),
  );
}

function fit(values: number[], entries: number[]) {
  const scale = Math.max(
    0,
    sum(values.map((value, n) => value * entries[n])) / sum(entries.map((entry) => entry * entry)) || 0,
  );
  return { scale, loss: sum(values.map((value, n) => (value - scale * entries[n]) ** 2)) };
}

function lossAt(values: number[], codebook: number[], scale: number) {
  return sum(nearest(values, codebook, scale).map((entry, n) => (values[n] - scale * entry) ** 2));
}

describe('the optimal scale', () => {
  it.each([
    [[-1, 1], 2.41111111, 48.48888889],
    [[-1, 0, 1], 6.45, 17.605],
    [[0, 1, -1, 2, -2, 4, -4], 1.565, 2.841],
    [INT4, 0.93017241, 0.44439655],
  ])('for %j is the known one', (codebook, scale, loss) => {
    const found = optimalScale([-7.3, -2.1, -0.9, -0.2, 0.4, 1.1, 1.3, 2.8, 5.6], codebook);
    expect(found.scale).toBeCloseTo(scale, 7);
    expect(found.loss).toBeCloseTo(loss, 7);
  });

  it('equals the best of all assignments, with repeats, zeros and one-signed data or codebooks', () => {
    const number = fc.oneof(
      fc.integer({ min: -3, max: 3 }),
      fc.integer({ min: -999, max: 999 }).map((value) => value / 100),
    );
    const property = fc.property(
      fc.array(number, { maxLength: 5 }),
      fc.array(number, { minLength: 1, maxLength: 4 }),
      (values, codebook) => {
        const assignments = values.reduce<number[][]>(
          (all) => all.flatMap((start) => codebook.map((entry) => [...start, entry])),
          [[]],
        );
        const best = Math.min(...assignments.map((entries) => fit(values, entries).loss));
        const { scale, loss } = optimalScale(values, codebook);
        expect(loss).toBeCloseTo(best, 8);
        expect(lossAt(values, codebook, scale)).toBeCloseTo(best, 8);
      },
    );
    fc.assert(property, { seed: 1, numRuns: 2000 });
  });

  const wide = minifloatMagnitudes(parseMinifloat('e5m2')).flatMap((magnitude) => [magnitude, -magnitude]);

  it.each([[INT4], [[0.5, 1, 3, 7]], [wide]])(
    'is never beaten by a grid or by alternation (%#)',
    (codebook) => {
      const values = [...gaussian(1, 300).data].map((value, n) => value ** 3 + (n % 3));
      const { loss, scale: found } = optimalScale(values, codebook);
      const full = Math.max(...values.map(Math.abs)) / Math.max(...codebook);
      const rivals = Array.from({ length: 300 }, (_, at) => (full * (at + 1)) / 150);
      for (let [round, scale] = [0, full]; round < 30; round++)
        rivals.push((scale = fit(values, nearest(values, codebook, scale)).scale));
      const bestRival = Math.min(...rivals.map((scale) => lossAt(values, codebook, scale)));
      expect(loss).toBeLessThanOrEqual(bestRival * (1 + 1e-12));
      expect(lossAt(values, codebook, found) / loss).toBeCloseTo(1, 9);
    },
  );

  it('does not depend on the unit', () => {
    expect(optimalScale([3e200, 1e200], [0, 1e-100, 2e-100]).scale / 1e300).toBeCloseTo(1.4, 12);
    expect(optimalScale([3e-200, 1e-200], [0, 1, 2]).scale / 1e-200).toBeCloseTo(1.4, 12);
  });

  it.each([
    [[NaN], [1], 'NOT_FINITE'],
    [[1], [Infinity], 'NOT_FINITE'],
    [[1], [], 'INVALID_ARGUMENT'],
    ['12', [1], 'INVALID_ARGUMENT'],
    [[1], new Float32Array(65_537), 'LIMIT_EXCEEDED'],
  ])('refuses bad input (%#)', (values: any, codebook, code) => {
    expect(() => optimalScale(values, codebook)).toThrow(expect.objectContaining({ code }));
  });
});
