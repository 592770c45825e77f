// Quantizes weights to uniform grids: the integer and dual-grained formats.
import type { Engine } from '../native/engine.js';
import type { Grid } from '../native/jobs.js';
import type { Matrix, Scope } from '../native/memory.js';
import { type Rounder, solveWithFeedback } from './error-feedback.js';
import { invertOrder, type Ordering } from './ordering.js';
import { type GridSettings, groupCandidates, groupOfEach, ScaleSearch } from './scale-search.js';

export interface Feedback {
  ordering: Ordering;
  /** L with H = L' L, in that order. */
  factor: Matrix;
}

export interface UniformProblem {
  /** A row for each input channel. Overwritten. */
  weights: Matrix;
  settings: GridSettings;
  /** For the output-error scale rule. */
  hessian?: Matrix;
  feedback?: Feedback;
  signal?: AbortSignal;
}

function uniformRounder(
  engine: Engine,
  settings: GridSettings,
  grid: Grid,
  groups: Int32Array,
  codes: Matrix,
  refit: boolean,
): Rounder {
  const candidates = groupCandidates(settings);
  const { symmetric } = settings;
  return ({ first, count }, weights, factor, rounded) => {
    const group = groups[first]!;
    const own = { ...grid, steps: grid.steps.rowRange(group, 1), zeros: grid.zeros.rowRange(group, 1) };
    return Promise.all([
      refit &&
        engine.run('searchGrid', {
          weights,
          grid: own,
          groupSize: count,
          symmetric,
          candidates,
          metric: 'feedback',
          curvature: factor,
        }),
      engine.run('roundToGrid', {
        weights,
        grid,
        groups: groups.subarray(first, first + count),
        factor,
        codes: codes.rowRange(first, count),
        rounded,
      }),
    ]);
  };
}

/** The codes have the shape of the weights. */
export async function quantizeUniform(
  engine: Engine,
  scope: Scope,
  { weights, settings, hessian, feedback, signal }: UniformProblem,
): Promise<{ grid: Grid; codes: Matrix }> {
  const refit = feedback?.ordering.spansAreGroups ?? false;
  const grid = await new ScaleSearch(engine, settings, weights, hessian, signal).choose(scope, refit);
  const channels =
    feedback?.ordering.channels ?? Int32Array.from({ length: weights.rows }, (_, channel) => channel);
  const groups = groupOfEach(channels, settings.groupSize);
  if (!feedback) {
    await engine.run('roundToGrid', { weights, grid, groups, codes: weights });
    return { grid, codes: weights };
  }

  const ordered = scope.spreadMatrix(weights.rows, weights.columns);
  await engine.run('gather', { input: weights, rows: channels, output: ordered });
  const problem = { weights: ordered, factor: feedback.factor, spans: feedback.ordering.spans, signal };
  await solveWithFeedback(engine, problem, uniformRounder(engine, settings, grid, groups, weights, refit));
  await engine.run('gather', { input: weights, rows: invertOrder(channels), output: ordered });
  return { grid, codes: ordered };
}
