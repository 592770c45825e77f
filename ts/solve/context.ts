import type { Engine } from '../native/engine.js';
import type { SolvePool } from './pool.js';

/** Where a solve runs. None of it bears on the result, but for the engine's instruction set. */
export interface Solver {
  engine: Engine;
  signal?: AbortSignal;
  /** Whether a request's drift, which is as large as the layer, may be written over. */
  spendsDrift?: boolean;
}

/** Of a job that solves many layers. */
export interface SolveContext extends Solver {
  seed: number;
  /** If given, it solves the layers of a model's stages. */
  pool?: SolvePool;
  warn(message: string): void;
}
