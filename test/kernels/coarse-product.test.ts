import { expect, it } from 'vitest';
import { familyOf } from '../../ts/native/engine.js';
import { linearPlan } from '../../ts/runtime/packed-matrix.js';
import { loadFloatMatrix, residentBytes } from '../../ts/runtime/loaded-layer.js';
import { describeOnEachIsa, scope, upload, WITH_EXTENSIONS } from '../support/engines.js';
import { gaussian, hessianOf, plainProduct, relativeError, transposed } from '../support/numbers.js';

describeOnEachIsa(
  'coarse products',
  (engine) => {
    // Only AVX2 and AVX-512 round the operands, and there an exact result would mean that the fast path was not taken.
    const coarseBand = ['avx2', 'avx512'].includes(familyOf(engine.instructionSet))
      ? [5e-5, 4e-4]
      : [0, 1e-6];
    const expectCoarse = (actual, expected) => {
      expect(relativeError(actual, expected)).toBeGreaterThanOrEqual(coarseBand[0]);
      expect(relativeError(actual, expected)).toBeLessThan(coarseBand[1]);
    };

    it.each([
      [97, 193, 257, false, false],
      [101, 211, 515, true, true],
      [199, 199, 513, false, true],
    ])('multiplies %d by %d over %d coarsely', async (m, n, k, transposeLeft, accumulate) => {
      const [a, b, c] = [gaussian(m, k), gaussian(k, n, 2), gaussian(m, n, 3)];
      // A row of zeros, one that is a single spike, and one that fills 32 bits against its own column.
      a.data
        .fill(0, 0, 2 * k)
        .fill(-30, k + 5, k + 6)
        .fill(1, 2 * k, 3 * k);
      for (let step = 0; step < k; step++) b.data[step * n] = 1;
      const output = upload(c);
      const operands = { left: upload(transposeLeft ? transposed(a) : a), right: upload(b) };
      await engine.run('multiply', {
        ...operands,
        output,
        transposeLeft,
        accumulate,
        scale: -2,
        coarse: true,
      });
      const expected = plainProduct(a, transposed(b)).map(
        (value, at) => -2 * value + (accumulate ? c.data[at] : 0),
      );
      expectCoarse(output.read(), expected);
    });

    it('keeps the small channels of a coarse Hessian beside a massive one', async () => {
      const [tokens, width] = [300, 203];
      const inputs = gaussian(tokens, width);
      const sizeOf = (channel: number) => 10 ** ((channel % 13) - 6);
      const x = upload({ ...inputs, data: inputs.data.map((value, at) => value * sizeOf(at % width)) });
      const output = scope.spreadMatrix(width, width);
      await engine.run('multiply', {
        left: x,
        right: x,
        output,
        transposeLeft: true,
        lowerOnly: true,
        coarse: true,
      });
      await engine.run('mirrorLower', { matrix: output });
      const unscaled = output
        .read()
        .map((sum, at) => sum / sizeOf(at % width) / sizeOf(Math.floor(at / width)));
      expectCoarse(unscaled, hessianOf(inputs).data);
    });

    it('runs a float layer coarsely, with its bias', async () => {
      const [x, weights, bias] = [gaussian(97, 517), gaussian(203, 517, 2), gaussian(1, 203, 3).data];
      const memory = scope.bytes(residentBytes({ outputs: 203, inputs: 517 }));
      const layer = { ...(await loadFloatMatrix(engine, upload(weights), memory)), biasCorrection: bias };
      const y = scope.matrix(97, 203);
      await engine.run('runPlan', {
        plan: linearPlan(scope, [layer]).handle,
        rows: 97,
        ports: [upload(x), y],
        coarse: true,
      });
      expectCoarse(
        y.read(),
        plainProduct(x, weights).map((value, at) => value + bias[at % 203]),
      );
    });
  },
  WITH_EXTENSIONS,
);
