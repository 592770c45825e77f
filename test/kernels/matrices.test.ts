import fc from 'fast-check';
import { expect, it } from 'vitest';
import { LONGEST_SPAN } from '../../ts/native/operations.js';
import { factorInPlace } from '../../ts/quantizers/cholesky.js';
import { describeOnEachIsa, draws, scope, upload } from '../support/engines.js';
import {
  correlated,
  gaussian,
  hessianOf,
  largestGap,
  plainProduct,
  relativeError,
  transposed,
} from '../support/numbers.js';

const size = (max: number) => fc.integer({ min: 1, max });

describeOnEachIsa('dense routines', (engine) => {
  it('multiplies, with either layout of the left operand', async () => {
    const property = fc.asyncProperty(
      size(140),
      size(270),
      // Shallow products stay on the CPU.
      size(600).map((depth) => (engine.device === 'cuda' ? depth + LONGEST_SPAN : depth)),
      fc.boolean(),
      fc.boolean(),
      async (m, n, k, transposeLeft, accumulate) => {
        const [a, b, c] = [gaussian(m, k), gaussian(k, n, 2), gaussian(m, n, 3)];
        const output = upload(c);
        const left = upload(transposeLeft ? transposed(a) : a);
        await engine.run('multiply', {
          left,
          right: upload(b),
          output,
          transposeLeft,
          accumulate,
          scale: -2,
        });
        const expected = plainProduct(a, transposed(b)).map(
          (value, at) => -2 * value + (accumulate ? c.data[at] : 0),
        );
        expect(largestGap(output.read(), expected)).toBeLessThan(1e-3);
      },
    );
    await fc.assert(property, { seed: 1, numRuns: draws(25) });
  });

  it.each([1, 31, 33, 301])('accumulates a Hessian of width %i from its lower half', async (width) => {
    const inputs = gaussian(530, width);
    const [x, output] = [upload(inputs), scope.spreadMatrix(width, width)];
    for (const part of [x.rowRange(0, 3), x.rowRange(3, 527)]) {
      await engine.run('multiply', {
        left: part,
        right: part,
        output,
        transposeLeft: true,
        accumulate: true,
        lowerOnly: true,
      });
    }
    await engine.run('mirrorLower', { matrix: output });
    expect(relativeError(output.read(), hessianOf(inputs).data)).toBeLessThan(1e-6);
  });

  it.each([1, 5, 128, 129, 301])("factors a matrix of order %i as L' L", async (order) => {
    const hessian = hessianOf(correlated(2 * order + 9, order));
    const matrix = upload(hessian);
    expect(await factorInPlace(engine, matrix)).toBe(true);
    const lower = matrix.read().map((value, at) => (at % order > at / order ? 0 : value));
    expect(relativeError(hessianOf({ data: lower, shape: [order, order] }).data, hessian.data)).toBeLessThan(
      1e-6,
    );
  });

  it('reports a matrix that is not positive definite', async () => {
    expect(await factorInPlace(engine, upload({ data: [1, 2, 2, 1], shape: [2, 2] }))).toBe(false);
  });

  it('transposes, in place too, and reduces columns', async () => {
    const property = fc.asyncProperty(size(40), size(290), async (rows, columns) => {
      const tensor = gaussian(rows, columns);
      const [input, output, square] = [
        upload(tensor),
        scope.matrix(columns, rows),
        upload(gaussian(rows, rows)),
      ];
      const [largest, dots] = [scope.matrix(1, columns), scope.matrix(1, columns)];
      await engine.run('transpose', { input, output });
      await engine.run('transpose', { input: square, output: square });
      await engine.run('columnMagnitudes', { input, largest });
      await engine.run('columnDots', { x: input, y: input, dots });
      const byColumn = transposed(tensor).data;
      const reduce = (step) =>
        Array.from({ length: columns }, (_, c) =>
          byColumn.subarray(c * rows, (c + 1) * rows).reduce(step, 0),
        );
      expect(largestGap(output.read(), byColumn)).toBe(0);
      expect(largestGap(square.read(), transposed(gaussian(rows, rows)).data)).toBe(0);
      expect(
        largestGap(
          largest.read(),
          reduce((a, b) => Math.max(a, Math.abs(b))),
        ),
      ).toBe(0);
      expect(
        largestGap(
          dots.read(),
          reduce((a, b) => a + b * b),
        ),
      ).toBeLessThan(1e-4);
    });
    await fc.assert(property, { seed: 1, numRuns: 30 });
  });

  it.each([
    ['F16', 10, 15],
    ['BF16', 7, 127],
  ] as const)('widens every %s value as its definition says', async (dtype, fractionBits, bias) => {
    const codes = Uint16Array.from({ length: 65_536 }, (_, code) => code);
    const [input, output] = [scope.bytes(codes.byteLength), scope.matrix(1, codes.length)];
    input.write(codes);
    await engine.run('decode', { dtype, input, output });
    const expected = Float32Array.from(codes, (code) => {
      const [exponent, fraction] = [
        (code & 0x7fff) >> fractionBits,
        (code % 2 ** fractionBits) / 2 ** fractionBits,
      ];
      const finite = exponent === 0 ? fraction * 2 ** (1 - bias) : (1 + fraction) * 2 ** (exponent - bias);
      return (code >> 15 ? -1 : 1) * (exponent <= 2 * bias ? finite : fraction ? NaN : Infinity);
    });
    expect(output.read().findIndex((value, code) => !Object.is(value, expected[code]))).toBe(-1);
  });
});
