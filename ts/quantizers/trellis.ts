// Trellis-coded quantization: one scale for each output channel, and Viterbi's search inside the error-feedback solver.
import { TRELLIS_RUNS, windowLevels } from '../codecs/trellis.js';
import { TRELLIS_LOOKAHEAD } from '../common/native-constants.js';
import { Random } from '../common/random.js';
import type { Engine } from '../native/engine.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import { readDiagonal } from './cholesky.js';
import { largestOf, normsOf } from './columns.js';
import { type Feedback, roundInOrder, solveWithFeedback } from './error-feedback.js';

export interface Trellis {
  bits: number;
  /** The outer table, and then the inner. */
  tables: readonly number[];
  /** The standard deviation of the weights that the tables suit, in levels. */
  deviation: number;
}

export interface TrellisProblem {
  /** A row for each input channel. */
  weights: Matrix;
  trellis: Trellis;
  /** Its ordering must be in runs. */
  feedback: Feedback;
  /** From `spreadOfTargets`. */
  spread: number;
  signal?: AbortSignal;
}

/** Of a weight's error, over its variance and 4^-bits. */
const USUAL_DISTORTION = 1.2;

/** Gaussian rows stay within this many standard deviations. One that does not gets a wider scale. */
const MOST_DEVIATIONS = 5.5;

/**
 * Feedback adds the earlier errors to each target, so the targets are spread wider than the weights. This is the
 * ratio of their standard deviations, found by feeding back noise.
 */
export async function spreadOfTargets(
  engine: Engine,
  bits: number,
  { ordering: { spans }, factor }: Feedback,
): Promise<number> {
  if (!factor) return 1;
  const columns = 8;
  const random = new Random(0);
  return withScope(async (scope) => {
    const errors = scope.matrix(factor.rows, columns);
    await solveWithFeedback(engine, { weights: errors, factor, spans }, (_, targets, lower, rounded) =>
      withScope(async (own) => {
        // The span's errors d have lower * d = its diagonal times unit noise.
        const diagonal = await readDiagonal(engine, own, lower!);
        const noise = (_: unknown, at: number): number =>
          diagonal[Math.floor(at / columns)]! * (random.word() & 1 ? 1 : -1);
        const values = own.matrix(targets.rows, columns);
        values.write(Float32Array.from({ length: targets.rows * columns }, noise));
        await engine.run('solveTriangular', { lower: lower!, values });
        await engine.run('combine', { a: 1, x: targets, b: -1, y: values, output: rounded });
      }),
    );
    const gain = errors.read().reduce((sum, error) => sum + error * error, 0) / (factor.rows * columns);
    return Math.sqrt(1 + Math.max(0, gain - 1) * USUAL_DISTORTION * 4 ** -bits);
  });
}

async function chooseScales(
  engine: Engine,
  { weights, trellis, spread }: TrellisProblem,
): Promise<Float32Array> {
  const [norms, largest] = [await normsOf(engine, weights), await largestOf(engine, weights)];
  return norms.map(
    (norm, output) =>
      Math.max((spread * norm) / Math.sqrt(weights.rows), largest[output]! / MOST_DEVIATIONS) /
      trellis.deviation,
  );
}

/** The codes have the shape of the weights. The starts are by output channel, and then by run. */
export async function quantizeTrellis(
  engine: Engine,
  scope: Scope,
  problem: TrellisProblem,
): Promise<{ codes: Matrix; scales: Float32Array; starts: Uint8Array }> {
  const { weights, trellis, feedback, signal } = problem;
  const { channels } = feedback.ordering;
  const scales = await chooseScales(engine, problem);
  const shared = {
    bits: trellis.bits,
    levels: scope.copyOf(windowLevels(trellis.bits, trellis.tables)),
    scales: scope.vector(scales),
    states: scope.matrix(1, weights.columns),
  };
  const codes = scope.spreadMatrix(weights.rows, weights.columns);
  const byRun = scope.matrix(TRELLIS_RUNS, weights.columns);
  const room = scope.spreadMatrix(TRELLIS_LOOKAHEAD, weights.columns);
  const { restore } = await roundInOrder(
    engine,
    scope,
    { weights, feedback, signal },
    async ({ first, count }, targets, factor, rounded) => {
      const run = channels[first]! % TRELLIS_RUNS;
      const starts = channels[first] === run ? byRun.rowRange(run, 1) : undefined;
      const rows = channels
        .slice(first + count, first + count + TRELLIS_LOOKAHEAD)
        .filter((channel) => channel % TRELLIS_RUNS === run);
      const ahead = rows.length > 0 ? room.rowRange(0, rows.length) : undefined;
      if (ahead) await engine.run('gather', { input: weights, rows, output: ahead });
      const own = codes.rowRange(first, count);
      await engine.run('roundToTrellis', { ...shared, targets, ahead, factor, starts, codes: own, rounded });
    },
  );
  const starts = scope.matrix(weights.columns, TRELLIS_RUNS);
  await engine.run('transpose', { input: byRun, output: starts });
  return { codes: await restore(codes), scales, starts: Uint8Array.from(starts.read()) };
}
