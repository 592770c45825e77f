import type { Engine } from '../native/engine.js';

/** Where a solve runs. None of it bears on the result, but for the engine's instruction set. */
export interface Solver {
  engine: Engine;
  signal?: AbortSignal;
}

/** Of a job that solves many layers. */
export interface SolveContext extends Solver {
  seed: number;
  warn(message: string): void;
}
