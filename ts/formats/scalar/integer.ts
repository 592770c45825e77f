import { LIMITS } from '../../common/limits.js';
import type { Format } from '../format.js';
import { judgesGroupsByOutput } from '../settings.js';
import { bitRows, GROUP_UNIT, groupCount, type PackedShape, type StoredPart } from '../shape.js';
import { outputErrorConflict, widthConflict } from './conflicts.js';
import { integerGrids, solveScalars } from './solver.js';

/**
 * weight = scale * (code - zero), with a scale and a zero point for each group.
 * Scales, the part `steps`, are bfloat16, which has the range of a float. Codes are chosen after the scale is rounded, so its
 * short fraction costs nothing.
 */
export const integer: Format = {
  groupUnit: GROUP_UNIT,
  // code - zero reaches 255, twice what INT8 does.
  longestGroup: LIMITS.inputs / 2,
  parts(shape: PackedShape): StoredPart[] {
    const { outputs, inputs, bits } = shape;
    return [
      bitRows('codes', outputs, inputs, bits),
      { part: 'steps', dtype: 'BF16', shape: [outputs, groupCount(shape)] },
      bitRows('zeros', outputs, groupCount(shape), bits),
    ];
  },
  kernelForms: () => [{ format: 'integer' }],
  conflict: (settings, name) =>
    widthConflict(settings, name) ?? outputErrorConflict(settings, { searchesRows: true }),
  solve: (problem) => solveScalars(problem, integerGrids(problem.shape, problem.settings)),
  solvesRowsApart: true,
  readsHessian: judgesGroupsByOutput,
  grids: (_, shape, settings) => integerGrids(shape, settings),
  compressedTensorsBits: [4, 8],
};
