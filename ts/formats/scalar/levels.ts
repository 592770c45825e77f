import { LIMITS } from '../../common/limits.js';
import { MOST_LEVEL_BITS } from '../../common/native-constants.js';
import type { Engine } from '../../native/engine.js';
import { type Scope, withScope } from '../../native/memory.js';
import { type Distribution, lloydLevels, quantileLevels } from '../../quantizers/distribution.js';
import { gaussianLevels } from '../../quantizers/gaussian.js';
import { fitGrids } from '../../quantizers/scale-rules.js';
import type { GridSettings } from '../../quantizers/scale-search.js';
import { oddLevels } from '../../quantizers/statistical.js';
import type { Format } from '../format.js';
import type { WeightProblem } from '../problem.js';
import { type FormatSettings, judgesGroupsByOutput, type WeightSettings } from '../settings.js';
import { GROUP_UNIT, type PackedShape, type StoredPart } from '../shape.js';
import { outputErrorConflict, widthConflict } from './conflicts.js';
import { distributionOf, solveScalars } from './solver.js';
import { scaledCodes, shiftFault, shiftFor, unevenGrids } from './uneven-levels.js';

/** The weights in standard deviations of their group. */
function standardised(
  engine: Engine,
  pieces: WeightProblem['pieces'],
  shape: PackedShape,
): Promise<Distribution> {
  const { groupSize, bits, shifted } = shape;
  const fitting = {
    rule: 'analytic',
    levels: gaussianLevels(bits),
    zeroRule: shifted ? 'free' : 'fixed',
  } as const;
  return distributionOf(engine, pieces(), (histogram, { weights: values, count }) =>
    withScope(async (scope) => {
      const groups = Math.ceil(values.rows / groupSize);
      const grid = { groupSize, scales: scope.matrix(groups, count), zeros: scope.matrix(groups, count) };
      await fitGrids(engine, fitting, { ...grid, values });
      await histogram.add(values, grid);
    }),
  );
}

/** Scaled to ±127, rounded, and moved apart where two fall together. */
function asInt8(levels: readonly number[]): number[] {
  const factor = 127 / (Math.max(-levels[0]!, levels.at(-1)!) || 1);
  let previous = -128;
  return levels.map((level, k) => {
    previous = Math.min(Math.max(Math.round(level * factor), previous + 1), 128 - levels.length + k);
    return previous;
  });
}

async function levelTable(
  engine: Engine,
  pieces: WeightProblem['pieces'],
  shape: PackedShape,
  kind: WeightSettings['levels'],
): Promise<number[]> {
  if (kind === 'uniform') return oddLevels(shape.bits);
  const gaussian = gaussianLevels(shape.bits);
  if (kind === 'gaussian') return asInt8(gaussian);
  const data = await standardised(engine, pieces, shape);
  return asInt8(kind === 'quantile' ? quantileLevels(data, gaussian.length) : lloydLevels(data, gaussian));
}

function tableGrids(
  scope: Scope,
  shape: PackedShape,
  settings: FormatSettings,
  table: readonly number[] = oddLevels(shape.bits),
): GridSettings {
  return unevenGrids(
    shape,
    settings,
    { kind: 'table', table: scope.vector(Float32Array.from(table)) },
    table,
  );
}

async function solveLevels(problem: WeightProblem): Promise<void> {
  const { engine, pieces, shape, parts, settings } = problem;
  const table = await levelTable(engine, pieces, shape, settings.weights.levels);
  parts.levels!.write(Int8Array.from(table));
  await withScope((scope) => solveScalars(problem, tableGrids(scope, shape, settings, table)));
}

/** The layer stores its own INT8 levels. */
export const levels: Format = {
  groupUnit: GROUP_UNIT,
  longestGroup: LIMITS.inputs,
  parts(shape: PackedShape): StoredPart[] {
    return [...scaledCodes(shape), { part: 'levels', dtype: 'I8', shape: [2 ** shape.bits], shared: true }];
  },
  kernelForms: ({ shifted }) => [{ format: 'codebook', shifted }],
  fault: (shape) => (shape.bits > MOST_LEVEL_BITS ? 'it has too many levels' : shiftFault(shape)),
  conflict(settings: FormatSettings, name: string): string | undefined {
    if (settings.weights.bits > MOST_LEVEL_BITS)
      return `a table of levels takes at most ${MOST_LEVEL_BITS} bits`;
    return widthConflict(settings, name) ?? outputErrorConflict(settings, { searchesRows: true });
  },
  shapeFor: shiftFor,
  solve: solveLevels,
  readsHessian: judgesGroupsByOutput,
  grids: tableGrids,
  trainable: ({ weights }) => weights.levels === 'uniform',
};
