import { LIMITS } from '../../common/limits.js';
import type { Format } from '../format.js';
import type { WeightProblem } from '../problem.js';
import { type FormatSettings, judgesGroupsByOutput } from '../settings.js';
import { bitRows, GROUP_UNIT, groupCount, type PackedShape, type StoredPart } from '../shape.js';
import { outputErrorConflict, widthConflict } from './conflicts.js';
import { integerGrids, solveScalars } from './solver.js';

/**
 * weight = row_scale * multiplier * (code - zero), where multiplier * (code - zero) fits INT8.
 *
 * A multiplier above 2^(8 - bits) would spread the codes past INT8, so a group's pair takes one byte:
 *
 *      7            bits  bits-1        0
 *     [  multiplier - 1  ][     zero     ]
 *
 * At 8 bits the multiplier is 1 and the zero 128, and no group bytes are stored: plain INT8 rows.
 */
export const dualGrained: Format = {
  groupUnit: GROUP_UNIT,
  longestGroup: LIMITS.inputs,
  parts(shape: PackedShape): StoredPart[] {
    const { outputs, inputs, bits } = shape;
    return [
      bitRows('codes', outputs, inputs, bits),
      ...(bits < 8 ? [bitRows('groups', outputs, groupCount(shape), 8)] : []),
      { part: 'row_scales', dtype: 'F32', shape: [outputs] },
    ];
  },
  kernelForms: () => [{ format: 'dual-grained' }],
  conflict(settings: FormatSettings, name: string): string | undefined {
    if (settings.weights.groupSize === 'tensor') return 'dual-grained weights have a scale for each row';
    return widthConflict(settings, name) ?? outputErrorConflict(settings, { searchesRows: false });
  },
  shapeFor: (_, { bits, inputs }) => (bits === 8 ? { groupSize: inputs } : {}),
  solve(problem: WeightProblem): Promise<void> {
    const grids = integerGrids(problem.shape, problem.settings);
    const symmetric = grids.symmetric || problem.shape.bits === 8;
    return solveScalars(problem, { ...grids, symmetric, rowScaled: true });
  },
  solvesRowsApart: true,
  readsHessian: judgesGroupsByOutput,
};
