// Matrices as they cross the library's interface.
import { invalidArgument } from './arguments.js';
import { LowbitError } from './errors.js';
import { LIMITS } from './limits.js';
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

/** `a` times as many values of `b`, from `offset`. */
export function dot(a: ArrayLike<number>, b: ArrayLike<number>, offset: number = 0): number {
  let sum = 0;
  for (let i = 0; i < a.length; i++) sum += a[i]! * b[offset + i]!;
  return sum;
}
