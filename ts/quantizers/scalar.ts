// Quantizes weights one at a time, to any of the scalar grids.
import type { Engine } from '../native/engine.js';
import type { Grid } from '../native/jobs.js';
import type { Matrix, Scope } from '../native/memory.js';
import { type Rounder, solveWithFeedback } from './error-feedback.js';
import { invertOrder, type Ordering } from './ordering.js';
import {
  chooseGrids,
  type GridSettings,
  groupOfEach,
  type ScaleProblem,
  ScaleSearch,
} from './scale-search.js';

export interface Feedback {
  ordering: Ordering;
  /** L with H = L' L, in that order. */
  factor: Matrix;
}

/** The weights are overwritten. */
export interface ScalarProblem extends ScaleProblem {
  feedback?: Feedback;
}

function scalarRounder(
  engine: Engine,
  settings: GridSettings,
  grid: Grid,
  groups: Int32Array,
  codes: Matrix,
  refit: boolean,
): Rounder {
  return async ({ first, count }, weights, factor, rounded) => {
    if (refit) {
      const group = groups[first]!;
      const own = { ...grid, steps: grid.steps.rowRange(group, 1), zeros: grid.zeros.rowRange(group, 1) };
      await chooseGrids(engine, { ...settings, groupSize: count }, weights, own, {
        metric: 'feedback',
        curvature: factor,
      });
    }
    await engine.run('roundToGrid', {
      weights,
      grid,
      groups: groups.subarray(first, first + count),
      factor,
      codes: codes.rowRange(first, count),
      rounded,
    });
  };
}

/** The codes have the shape of the weights. */
export async function quantizeScalar(
  engine: Engine,
  scope: Scope,
  problem: ScalarProblem,
): Promise<{ grid: Grid; codes: Matrix }> {
  const { weights, settings, feedback, signal } = problem;
  const refit = !!feedback?.ordering.spansAreGroups && !problem.shared && !problem.shrinks;
  const grid = await new ScaleSearch(engine, problem).choose(scope, refit);
  const channels =
    feedback?.ordering.channels ?? Int32Array.from({ length: weights.rows }, (_, channel) => channel);
  const groups = groupOfEach(channels, settings.groupSize);
  if (!feedback) {
    await engine.run('roundToGrid', { weights, grid, groups, codes: weights });
    return { grid, codes: weights };
  }

  const ordered = scope.spreadMatrix(weights.rows, weights.columns);
  await engine.run('gather', { input: weights, rows: channels, output: ordered });
  const inOrder = { weights: ordered, factor: feedback.factor, spans: feedback.ordering.spans, signal };
  await solveWithFeedback(engine, inOrder, scalarRounder(engine, settings, grid, groups, weights, refit));
  await engine.run('gather', { input: weights, rows: invertOrder(channels), output: ordered });
  return { grid, codes: ordered };
}
