// Formats whose codes stand for levels that need not be evenly spaced:
//
//   weight = row_scale * (level - row_zero)    with one group in a row; row_zero is 0 unless `shifted`
//   weight = step * level                      with more
import { LIMITS } from '../common/limits.js';
import {
  bitRows,
  type Format,
  groupCount,
  type KernelForm,
  type PackedShape,
  type StoredPart,
} from './format.js';
import { fitsInt8, gridMagnitudes, minifloatBits, scalarGrid } from '../codecs/scalar-grid.js';

/** Kernels look levels up in registers, which hold no more than this. */
export const MOST_LEVEL_BITS = 6;

function scaledCodes(shape: PackedShape): StoredPart[] {
  const { outputs, inputs, bits, shifted } = shape;
  const groups = groupCount(shape);
  const ofRows = (part: string): StoredPart => ({ part, dtype: 'F32', shape: [outputs] });
  return [
    bitRows('codes', outputs, inputs, bits),
    groups > 1 ? { part: 'steps', dtype: 'BF16', shape: [outputs, groups] } : ofRows('row_scales'),
    ...(shifted ? [ofRows('row_zeros')] : []),
  ];
}

function shiftFault(shape: PackedShape): string | undefined {
  return shape.shifted && groupCount(shape) > 1 ? 'it has both groups and shifts' : undefined;
}

/** The layer stores its own INT8 levels. */
export const levels: Format = {
  rowScaled: false,
  longestGroup: LIMITS.inputs,
  parts(shape: PackedShape): StoredPart[] {
    return [...scaledCodes(shape), { part: 'levels', dtype: 'I8', shape: [2 ** shape.bits], shared: true }];
  },
  kernelForms: ({ shifted }) => [{ format: 'codebook', shifted }],
  fault: (shape) => (shape.bits > MOST_LEVEL_BITS ? 'it has too many levels' : shiftFault(shape)),
};

/** A code is a minifloat, and its level is its value over the smallest positive one. */
export const minifloatLevels: Format = {
  rowScaled: false,
  longestGroup: LIMITS.inputs,
  parts: scaledCodes,
  kernelForms({ bits, shifted, minifloat }: PackedShape): KernelForm[] {
    const magnitudes = gridMagnitudes(minifloat!);
    const allNumbers = magnitudes.length === 2 ** (bits - 1);
    if (bits <= MOST_LEVEL_BITS && allNumbers && fitsInt8(minifloat!)) {
      const book = Int8Array.from([...magnitudes, ...magnitudes.map((level) => -level)]);
      return [{ format: 'codebook', shifted, levels: book }];
    }
    const { mantissaBits } = scalarGrid(minifloat!);
    return [{ format: 'minifloat', shifted, mantissaBits, largestCode: magnitudes.length - 1 }];
  },
  fault: (shape) =>
    shape.minifloat && minifloatBits(shape.minifloat) === shape.bits
      ? shiftFault(shape)
      : 'it names no minifloat of its bits',
};
