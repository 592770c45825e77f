// The jobs that can hand their solves to workers.
import { resolve } from 'node:path';
import { checkOptions, checkString } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import type { JobOptions, Progress } from '../common/progress.js';
import { type LocalCompareOptions, type CompareResult, compareWith } from '../compare/compare.js';
import { digestOf } from '../io/journal.js';
import { type QuantizeResult, quantizeWith } from '../pipeline/quantize.js';
import type { LocalQuantizeOptions } from '../pipeline/quantize-options.js';
import type { SolvePool } from '../solve/pool.js';

interface QueueOptions {
  /** `redis://` or `rediss://`. With it, workers solve the layers. */
  queue?: string;
  /** Through which they get weights and statistics: a shared folder, or `s3://BUCKET/PREFIX`. */
  store?: string;
}

export interface QuantizeOptions extends LocalQuantizeOptions, QueueOptions {}
export interface CompareOptions extends LocalCompareOptions, QueueOptions {}

async function withPool<
  Options extends JobOptions & { model: string; output: string },
  Result extends { warnings: string[] },
>(
  given: Options & QueueOptions,
  run: (options: Options, pool?: SolvePool) => Promise<Result>,
): Promise<Result> {
  if (given?.queue === undefined && given?.store === undefined) return run(given);
  const { queue, store, onProgress, signal } = given;
  if (queue === undefined || store === undefined)
    throw new LowbitError(
      'INVALID_ARGUMENT',
      'Expected both a queue (--queue) and a store (--store), or neither.',
    );
  checkOptions({ onProgress, signal }, ['onProgress', 'signal']);
  let last: Progress = { stage: 'connect', done: 0, total: 1 };
  const { QueuePool } = await import('./queue-pool.js');
  const pool = await QueuePool.open({
    queue: checkString('queue', queue),
    store: checkString('store', store),
    job: digestOf(JSON.stringify([given.model, resolve(checkString('output', given.output))])).slice(0, 16),
    notify: (notice) => onProgress?.({ ...last, notice }),
    signal,
  });
  const report = (progress: Progress): void => {
    last = { stage: progress.stage, done: progress.done, total: progress.total };
    onProgress?.({ ...progress, workers: pool.shares });
  };
  try {
    await pool.start();
    const result = await run({ ...given, queue: undefined, store: undefined, onProgress: report }, pool);
    return { ...result, warnings: [...result.warnings, ...pool.warnings] };
  } finally {
    await pool.close();
  }
}

/**
 * Quantizes a checkpoint into a new folder, which appears only once it is whole. If the job is stopped, the same call
 * goes on from its last decoder layer.
 */
export function quantize(options: QuantizeOptions): Promise<QuantizeResult> {
  return withPool(options, (own, pool) => quantizeWith(own, { pool }));
}

/** Measures each entry against the float model, and writes a report. If it is stopped, the same call skips those that are done. */
export function compare(options: CompareOptions): Promise<CompareResult> {
  return withPool(options, compareWith);
}
