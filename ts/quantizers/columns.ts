// Sizes of each column of a matrix.
import type { Engine } from '../native/engine.js';
import { type Matrix, withScope } from '../native/memory.js';

/** The largest magnitude of each column. */
export function largestOf(engine: Engine, input: Matrix): Promise<Float32Array> {
  return withScope(async (scope) => {
    const largest = scope.matrix(1, input.columns);
    await engine.run('columnMagnitudes', { input, largest });
    return largest.read();
  });
}

/** The Euclidean norm of each column. Columns are first brought near 1, so that no square overflows or vanishes. */
export function normsOf(engine: Engine, input: Matrix): Promise<Float32Array> {
  return withScope(async (scope) => {
    const largest = (await largestOf(engine, input)).map((magnitude) => Math.max(magnitude, 2 ** -120));
    const [values, dots] = [scope.spreadMatrix(input.rows, input.columns), scope.matrix(1, input.columns)];
    const scales = scope.vector(largest.map((magnitude) => 1 / magnitude));
    await engine.run('combine', { a: 1, x: input, output: values });
    await engine.run('transformRows', { values, transform: { scales, hadamard: false } });
    await engine.run('columnDots', { x: values, y: values, dots });
    return dots.read().map((square, column) => Math.sqrt(square) * largest[column]!);
  });
}
