import type { MinifloatName } from '../../codecs/minifloat.js';
import { fitsInt8, gridLevels, gridMagnitudes, minifloatBits, scalarGrid } from '../../codecs/scalar-grid.js';
import { LIMITS } from '../../common/limits.js';
import { MOST_LEVEL_BITS } from '../../common/native-constants.js';
import type { GridSettings } from '../../quantizers/scale-search.js';
import type { Format, KernelForm } from '../format.js';
import {
  type FormatSettings,
  judgesGroupsByOutput,
  minifloatCandidates,
  minifloatConflict,
} from '../settings.js';
import { GROUP_UNIT, type PackedShape } from '../shape.js';
import { outputErrorConflict, widthConflict } from './conflicts.js';
import { solveScalars } from './solver.js';
import { scaledCodes, shiftFault, shiftFor, unevenGrids } from './uneven-levels.js';

function minifloatGrids(shape: PackedShape, settings: FormatSettings): GridSettings {
  const form = { kind: 'minifloat', floats: scalarGrid(shape.minifloat!) } as const;
  return unevenGrids(shape, settings, form, gridLevels(shape.minifloat!));
}

function minifloats({ weights }: FormatSettings): MinifloatName[] {
  return minifloatCandidates(weights.minifloat, weights.bits);
}

/** A code is a minifloat, and its level is its value over the smallest positive one. */
export const minifloatLevels: Format = {
  groupUnit: GROUP_UNIT,
  longestGroup: LIMITS.inputs,
  parts: scaledCodes,
  kernelForms({ bits, shifted, minifloat }: PackedShape): KernelForm[] {
    const magnitudes = gridMagnitudes(minifloat!);
    const allNumbers = magnitudes.length === 2 ** (bits - 1);
    if (bits <= MOST_LEVEL_BITS && allNumbers && fitsInt8(minifloat!)) {
      const table = Int8Array.from([...magnitudes, ...magnitudes.map((level) => -level)]);
      return [{ format: 'codebook', shifted, levels: table }];
    }
    const { mantissaBits } = scalarGrid(minifloat!);
    return [{ format: 'minifloat', shifted, mantissaBits, largestCode: magnitudes.length - 1 }];
  },
  fault: (shape) =>
    shape.minifloat && minifloatBits(shape.minifloat) === shape.bits
      ? shiftFault(shape)
      : 'it names no minifloat of its bits',
  conflict: (settings, name) =>
    widthConflict(settings, name) ??
    outputErrorConflict(settings, { searchesRows: true }) ??
    minifloatConflict(settings.weights),
  shapeFor: (settings, common, searched) => ({
    minifloat: searched ?? minifloats(settings)[0],
    ...shiftFor(settings, common),
  }),
  solve: (problem) => solveScalars(problem, minifloatGrids(problem.shape, problem.settings)),
  readsHessian: judgesGroupsByOutput,
  grids: (_, shape, settings) => minifloatGrids(shape, settings),
  minifloats,
  trainable: () => true,
};
