// Bias and scale correction: the least-squares s and b in y = s z + b, where y is the float layer's output and z
// the packed layer's. With d = y - z, which keeps the precision that y would lose,
//
//     s - 1 = covariance(d, z) / variance(z),      b = mean(d) - (s - 1) mean(z)
import { writeBfloats } from '../codecs/bfloat.js';
import type { PackedLayer } from '../formats/packed-layer.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import type { FloatRows } from '../runtime/float-weights.js';
import type { Solver } from './context.js';
import { type OutputErrors, productErrors } from './product-errors.js';
import { WeightPieces } from './weight-pieces.js';

interface Moments {
  meanD: number;
  meanZ: number;
  covariance: number;
  variance: number;
}

/** Of each output channel of a piece. */
function measure({ engine }: Solver, { outputs: z, errors: d }: OutputErrors): Promise<Moments[]> {
  return withScope(async (scope) => {
    const tokens = z.rows;
    const averager = scope.vector(new Float32Array(tokens).fill(1 / tokens));
    const ones = scope.matrix(tokens, 1).write(new Float32Array(tokens).fill(1));
    const found = scope.matrix(4, z.columns);
    const row = (index: number): Matrix => found.rowRange(index, 1);
    await Promise.all([
      engine.run('multiply', { left: averager, right: d, output: row(0) }),
      engine.run('multiply', { left: averager, right: z, output: row(1) }),
      engine.run('multiply', { left: ones, right: row(1), output: z, accumulate: true, scale: -1 }),
      engine.run('columnDots', { x: d, y: z, dots: row(2) }),
      engine.run('columnDots', { x: z, y: z, dots: row(3) }),
    ]);
    const [meansD, meansZ, covariances, variances] = [0, 1, 2, 3].map((index) => row(index).read());
    return Array.from(meansD!, (meanD, at) => ({
      meanD,
      meanZ: meansZ![at]!,
      covariance: covariances![at]! / tokens,
      variance: variances![at]! / tokens,
    }));
  });
}

/** An output that hardly varies says nothing of its scale. */
function scaleChange(channels: readonly Moments[]): number {
  const total = (of: (moments: Moments) => number): number => channels.reduce((sum, one) => sum + of(one), 0);
  const variance = total((one) => one.variance);
  const change = total((one) => one.covariance) / variance;
  return variance > 1e-8 * total((one) => one.meanZ ** 2) && Number.isFinite(change) ? change : 0;
}

/** In squared length, over the median token's. */
const MASSIVE = 25;

/**
 * A few tokens, such as a decoder's first, have outputs hundreds of times the rest. Least squares would fit them
 * alone, and scale up every other token to make up for their clipping.
 */
async function withoutMassiveTokens(
  { engine }: Solver,
  scope: Scope,
  pieces: WeightPieces,
  sample: Matrix,
): Promise<Matrix> {
  const squares = await withScope(async (temporary) => {
    const byInput = temporary.spreadMatrix(sample.columns, sample.rows);
    const outputs = temporary.spreadMatrix(pieces.size, sample.rows);
    const [dots, total] = [temporary.matrix(1, sample.rows), temporary.matrix(1, sample.rows)];
    await engine.run('transpose', { input: sample, output: byInput });
    for await (const { values, count } of pieces.all()) {
      const y = outputs.rowRange(0, count);
      await engine.run('multiply', { left: values, right: byInput, output: y });
      await engine.run('columnDots', { x: y, y, dots });
      await engine.run('combine', { a: 1, x: total, b: 1, y: dots, output: total });
    }
    return total.read();
  });
  const limit = MASSIVE * squares.toSorted()[squares.length >> 1]!;
  const rows = Int32Array.from(squares.keys()).filter((token) => squares[token]! <= limit);
  const output = scope.spreadMatrix(rows.length, sample.columns);
  await engine.run('gather', { input: sample, rows, output });
  return output;
}

/** Fills the parts `scale_correction` and `bias_correction`. */
export function correctLayer(
  solver: Solver,
  rows: FloatRows,
  packed: PackedLayer,
  sample: Matrix,
): Promise<void> {
  return withScope(async (scope) => {
    const measured: Moments[][] = [];
    const pieces = new WeightPieces(solver, scope, rows, sample.rows);
    const usual = await withoutMassiveTokens(solver, scope, pieces, sample);
    for await (const errors of productErrors(solver.engine, scope, pieces, packed, usual))
      measured.push(await measure(solver, errors));
    const channels = measured.flat();
    const sets = packed.layout.correction === 'layer' ? [channels] : channels.map((one) => [one]);
    const changes = writeBfloats(packed.parts.scale_correction!, Float32Array.from(sets, scaleChange));
    const biases = Float32Array.from(
      channels,
      ({ meanD, meanZ }, at) => meanD - changes[at % changes.length]! * meanZ,
    );
    writeBfloats(packed.parts.bias_correction!, biases);
  });
}
