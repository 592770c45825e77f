import { Random } from '../../common/random.js';
import type { Engine } from '../../native/engine.js';
import type { Matrix, Scope } from '../../native/memory.js';

/** Gives some results, each of which is judged by itself. */
export type Run = (engine: Engine) => Promise<(Float32Array | Float64Array)[]>;

export interface Trial {
  /** Of the error over the result, as norms. */
  tolerance: number;
  prepare(cpu: Engine, scope: Scope): Run | Promise<Run>;
}

/** Sums in another order. */
export const FLOAT_SUMS = 1e-4;
/** Operands of 16 bits. A wrong weight or lane is thirty times this. */
export const SHORT_OPERANDS = 0.01;

/** The same for the same shape and seed. */
export function noise(scope: Scope, rows: number, columns: number, seed = 0): Matrix {
  const random = new Random(seed);
  const values = new Float32Array(rows * columns);
  for (let i = 0; i < values.length; i++) values[i] = 2 * random.uniform() - 1;
  return scope.matrix(rows, columns).write(values);
}
