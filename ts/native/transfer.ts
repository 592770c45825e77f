// Tensors on their way between a caller's arrays and native memory.
import { types } from 'node:util';
import { invalidArgument } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import { LIMITS } from '../common/limits.js';
import { checkNumbers, type Tensor, type TensorInput } from '../common/tensor.js';
import type { Engine } from './engine.js';
import type { Matrix, Scope } from './memory.js';

/** Copies a tensor into native memory at once, so the caller may change or transfer its buffer. */
export function uploadTensor(scope: Scope, name: string, tensor: TensorInput, columns?: number): Matrix {
  const { data, shape } = tensor ?? {};
  if (
    !Array.isArray(shape) ||
    shape.length !== 2 ||
    !shape.every((size) => Number.isInteger(size) && size > 0)
  ) {
    throw invalidArgument(`the shape of ${name}`, 'two positive whole numbers', shape);
  }
  const [height, width] = shape as [number, number];
  if (width > LIMITS.inputs || height > LIMITS.outputs || height * width > LIMITS.tensorValues) {
    throw new LowbitError(
      'LIMIT_EXCEEDED',
      `The shape [${height}, ${width}] of ${name} passes the limit of ${LIMITS.outputs} rows, ${LIMITS.inputs} columns or ${LIMITS.tensorValues} values.`,
    );
  }
  if (columns !== undefined && width !== columns)
    throw invalidArgument(`the shape of ${name}`, `[any, ${columns}]`, shape);
  checkNumbers(`the data of ${name}`, data);
  if (data.length !== height * width)
    throw invalidArgument(`the length of ${name}`, `${height} x ${width}`, data.length);
  return scope.matrix(height, width).write(types.isFloat32Array(data) ? data : Float32Array.from(data));
}

export async function requireFinite(engine: Engine, name: string, matrix: Matrix): Promise<void> {
  const [faults] = await engine.run('countFaults', { matrix });
  if (faults)
    throw new LowbitError(
      'NOT_FINITE',
      `The tensor "${name}" holds NaN or infinity, in ${faults} of its rows.`,
    );
}

export function downloadTensor(matrix: Matrix): Tensor {
  return { data: matrix.read(), shape: [matrix.rows, matrix.columns] };
}
