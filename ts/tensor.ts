// Matrices as they cross the library's interface.
import { invalidArgument } from './arguments.js';
import { LowbitError } from './errors.js';
import { LIMITS } from './limits.js';
import type { Engine } from './native/engine.js';
import type { Matrix, Scope } from './native/memory.js';
import { types } from 'node:util';

/** Row-major. */
export interface Tensor {
  data: Float32Array;
  shape: [rows: number, columns: number];
}

export type Numbers = Float32Array | Float64Array | readonly number[];

export interface TensorInput {
  data: Numbers;
  shape: readonly number[];
}

export function checkLength(name: string, length: number): number {
  if (length <= LIMITS.tensorValues) return length;
  throw new LowbitError(
    'LIMIT_EXCEEDED',
    `The ${length} values of ${name} pass the limit of ${LIMITS.tensorValues}.`,
  );
}

export function checkNumbers(name: string, numbers: Numbers): Numbers {
  const isList = Array.isArray(numbers) && numbers.every((number) => typeof number === 'number');
  if (!isList && !types.isFloat32Array(numbers) && !types.isFloat64Array(numbers)) {
    throw invalidArgument(name, 'a Float32Array, a Float64Array or an array of numbers', numbers);
  }
  checkLength(name, numbers.length);
  return numbers;
}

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

/** `a` times as many values of `b`, from `offset`. */
export function dot(a: ArrayLike<number>, b: ArrayLike<number>, offset: number = 0): number {
  let sum = 0;
  for (let i = 0; i < a.length; i++) sum += a[i]! * b[offset + i]!;
  return sum;
}
