import { LowbitError } from '../common/errors.js';
import { evenSpans } from '../common/spans.js';
import type { Engine } from '../native/engine.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';

const BLOCK = 128;

/**
 * Replaces the lower half of H by the lower triangular L with H = L' L, from the last block up:
 *
 *     [ A  B' ]   [ L1'  M'  ] [ L1  0  ]      C = L2' L2,   B = L2' M,   A - M' M = L1' L1
 *     [ B  C  ] = [ 0    L2' ] [ M   L2 ]
 *
 * False if H is not positive definite.
 */
export async function factorInPlace(engine: Engine, matrix: Matrix, signal?: AbortSignal): Promise<boolean> {
  for (const { first, count } of evenSpans(matrix.rows, BLOCK).toReversed()) {
    signal?.throwIfAborted();
    const block = matrix.square(first, count);
    const [definite] = await engine.run('factorBlock', { block });
    if (!definite) return false;
    if (first === 0) break;
    const panel = matrix.rowRange(first, count).columnRange(0, first);
    const rest = matrix.square(0, first);
    await engine.run('solveTriangular', { lower: block, values: panel, transposed: true });
    await engine.run('multiply', {
      left: panel,
      right: panel,
      output: rest,
      transposeLeft: true,
      accumulate: true,
      lowerOnly: true,
      scale: -1,
    });
  }
  return true;
}

/** Replaces `values` by inverse(L' L) `values`: up through L', and then down through L. */
export async function solveFactored(engine: Engine, factor: Matrix, values: Matrix): Promise<void> {
  const blocks = evenSpans(factor.rows, BLOCK).map(({ first, count }) => ({
    lower: factor.square(first, count),
    own: values.rowRange(first, count),
    before: first > 0 && {
      panel: factor.rowRange(first, count).columnRange(0, first),
      rows: values.rowRange(0, first),
    },
  }));
  const subtract = { accumulate: true, scale: -1 };
  for (const { lower, own, before } of blocks.toReversed()) {
    await engine.run('solveTriangular', { lower, values: own, transposed: true });
    if (before)
      await engine.run('multiply', {
        left: before.panel,
        transposeLeft: true,
        right: own,
        output: before.rows,
        ...subtract,
      });
  }
  for (const { lower, own, before } of blocks) {
    if (before)
      await engine.run('multiply', { left: before.panel, right: before.rows, output: own, ...subtract });
    await engine.run('solveTriangular', { lower, values: own });
  }
}

export async function readDiagonal(engine: Engine, scope: Scope, matrix: Matrix): Promise<Float32Array> {
  const output = scope.matrix(matrix.rows, 1);
  await engine.run('combine', { a: 1, x: matrix.diagonal(), output });
  return output.read();
}

interface Factoring {
  channels: Int32Array;
  damping: number;
  signal?: AbortSignal;
}

/** `fill` puts the Hessian into `factor`, in the order of the channels. `diagonal` is in their own. */
export async function factorDamped(
  engine: Engine,
  { factor, diagonal, fill }: { factor: Matrix; diagonal: Float32Array; fill(): Promise<unknown> },
  { channels, damping, signal }: Factoring,
): Promise<{ factor: Matrix; damping: number }> {
  // With every channel dead, the damping alone makes an identity, and feedback does nothing.
  const mean = diagonal.reduce((sum, value) => sum + value, 0) / diagonal.length || 1;
  return withScope(async (scope) => {
    const damped = scope.matrix(factor.rows, 1);
    for (let tried = damping; tried < 1e4; tried = Math.max(10 * tried, 1e-4)) {
      await fill();
      damped.write(Float32Array.from(channels, (channel) => diagonal[channel]! + tried * mean));
      await engine.run('combine', { a: 1, x: damped, output: factor.diagonal() });
      if (await factorInPlace(engine, factor, signal)) return { factor, damping: tried };
    }
    throw new LowbitError('NOT_FINITE', 'The Hessian is not positive definite under any damping.');
  });
}

/**
 * Factors the Hessian in the given order of channels, after adding `damping` times its mean diagonal.
 * The damping is raised until that works; the result says how far.
 */
export async function dampedFactor(
  engine: Engine,
  scope: Scope,
  hessian: Matrix,
  factoring: Factoring,
): Promise<{ factor: Matrix; damping: number }> {
  const { channels } = factoring;
  const factor = scope.spreadMatrix(hessian.rows, hessian.rows);
  const fill = (): Promise<unknown> =>
    engine.run('gather', { input: hessian, rows: channels, columns: channels, output: factor });
  return factorDamped(
    engine,
    { factor, diagonal: await readDiagonal(engine, scope, hessian), fill },
    factoring,
  );
}

/** Puts a square's rows and columns into the order of `channels`, a strip at a time. */
export function permuteInPlace(engine: Engine, square: Matrix, channels: Int32Array): Promise<void> {
  const size = square.rows;
  const strips = evenSpans(size, 2 * BLOCK);
  return withScope((scope) => {
    const room = scope.bytes(4 * size * strips[0]!.count);
    return engine.runAll((submit) => {
      for (const { first, count } of strips) {
        const [input, output] = [square.columnRange(first, count), room.asMatrix(size, count)];
        submit('gather', { input, rows: channels, output });
        submit('combine', { a: 1, x: output, output: input });
      }
      for (const { first, count } of strips) {
        const [input, output] = [square.rowRange(first, count), room.asMatrix(count, size)];
        submit('gather', {
          input,
          rows: Int32Array.from({ length: count }, (_, row) => row),
          columns: channels,
          output,
        });
        submit('combine', { a: 1, x: output, output: input });
      }
    });
  });
}
