// Quantizes weights one at a time, to any of the scalar grids.
import type { Engine } from '../native/engine.js';
import type { Grid } from '../native/jobs.js';
import type { Matrix, Scope } from '../native/memory.js';
import { type Feedback, type Rounder, roundInOrder } from './error-feedback.js';
import {
  chooseGrids,
  type GridSettings,
  groupOfEach,
  type ScaleProblem,
  ScaleSearch,
} from './scale-search.js';

/** The weights are overwritten. */
export interface ScalarProblem extends ScaleProblem {
  feedback: Feedback;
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
      const own = {
        ...grid,
        scales: grid.scales.rowRange(group, 1),
        zeros: grid.zeros.rowRange(group, 1),
        scaleUnits: grid.scaleUnits?.rowRange(group, 1),
        offsetUnits: grid.offsetUnits?.rowRange(group, 1),
      };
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
  const { ordering, factor } = feedback;
  const refit = !!factor && ordering.spansAreGroups && !problem.shared && !problem.shrinks;
  const grid = await new ScaleSearch(engine, problem).choose(scope, refit);
  const groups = groupOfEach(ordering.channels, settings.groupSize);
  if (!factor) {
    await engine.run('roundToGrid', { weights, grid, groups, codes: weights });
    return { grid, codes: weights };
  }
  const round = scalarRounder(engine, settings, grid, groups, weights, refit);
  const { restore } = await roundInOrder(engine, scope, { weights, feedback, signal }, round);
  return { grid, codes: await restore(weights) };
}
