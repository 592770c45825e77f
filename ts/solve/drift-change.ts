// Correcting toward the float model. By the time the residual stream reaches a layer that adds to it, it has drifted
// by d from the float model's. The layer reads x, so it can take off the part of d that is linear in x:
//
//     change = argmin sum |d - change x|^2 + damping |change|^2 = (sum d x') inverse(H + damping)
//
// The layer is then solved for its weights plus that change.
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import { dampedFactor, solveFactored } from '../quantizers/cholesky.js';
import type { FloatRows } from '../runtime/float-weights.js';
import type { Solver } from './context.js';
import type { InputStatistics } from './request.js';

/** Of the untransformed Hessian. */
export async function driftFactor(
  { engine, signal }: Solver,
  scope: Scope,
  { products, tokens }: InputStatistics,
): Promise<Matrix> {
  const channels = Int32Array.from({ length: products!.rows }, (_, channel) => channel);
  // The fewer tokens a channel has, the more of the fit is noise. Some damping stays, for text of another kind.
  const damping = 0.1 + (2 * channels.length) / tokens;
  return (await dampedFactor(engine, scope, products!, { channels, damping, signal })).factor;
}

/** `drift` is the sum of x d'. A factor that is made for it alone goes into the scope that `factorIn` is given. */
export async function correctedRows(
  { engine, spendsDrift }: Solver,
  scope: Scope,
  rows: FloatRows,
  factorIn: (temporary: Scope) => Promise<Matrix>,
  drift: Matrix,
): Promise<FloatRows> {
  const transposedChange = spendsDrift ? drift : scope.spreadMatrix(rows.inputs, rows.outputs);
  if (!spendsDrift) await engine.run('combine', { a: 1, x: drift, output: transposedChange });
  await withScope(async (temporary) => solveFactored(engine, await factorIn(temporary), transposedChange));
  const read = (first: number, output: Matrix): Promise<void> =>
    withScope(async (temporary) => {
      const change = temporary.spreadMatrix(output.rows, output.columns);
      await rows.read(first, output);
      await engine.run('transpose', {
        input: transposedChange.columnRange(first, output.rows),
        output: change,
      });
      await engine.run('combine', { a: 1, x: output, b: 1, y: change, output });
    });
  return { ...rows, read };
}
