import type { Engine } from '../native/engine.js';

export interface SolveContext {
  engine: Engine;
  seed: number;
  warn(message: string): void;
  signal?: AbortSignal;
}
