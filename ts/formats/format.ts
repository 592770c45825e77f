import type { WeightLayout } from '../native/operations.js';
import type { MinifloatName } from './minifloat.js';

/** One tensor of a packed layer. Its name in a file is the layer's, a dot, and `part`. */
export interface StoredPart {
  part: string;
  dtype: 'U8' | 'I8' | 'BF16' | 'F32';
  shape: readonly number[];
  /** Otherwise it has a row for each output channel. */
  shared?: boolean;
}

export interface PackedShape {
  outputs: number;
  inputs: number;
  bits: number;
  groupSize: number;
  /** Of the codes, or of a dual-precision layer's arithmetic. */
  minifloat?: MinifloatName;
  /** Whether each row has a float zero point. */
  shifted?: boolean;
}

/** How the kernels hold a format. lib/layout.h and cpu/packing.h describe the fields. */
export interface KernelForm extends Pick<WeightLayout, 'format' | 'shifted' | 'mantissaBits'> {
  /** For a codebook that the file does not hold. */
  levels?: Int8Array;
  overflow?: number;
  largestCode?: number;
}

export interface Format {
  /** Whether a group's step is a whole multiple of one float scale per row. */
  rowScaled: boolean;
  /** Longer groups could overflow a 32-bit sum. */
  longestGroup: number;
  parts(shape: PackedShape): StoredPart[];
  kernelForm(shape: PackedShape): KernelForm;
  /** Why a file cannot hold such a layer, if it cannot. */
  fault?(shape: PackedShape): string | undefined;
}

export const CODE_BITS = [2, 3, 4, 5, 6, 8] as const;

/** Groups are multiples of this many columns. A row's last group may be short. */
export const GROUP_UNIT = 32;

export function groupCount({ inputs, groupSize }: PackedShape): number {
  return Math.ceil(inputs / groupSize);
}

/** Value i of a row takes the bits from i * bits up, counting from the lowest bit of the row's first byte. */
export function bitRows(part: string, rows: number, values: number, bits: number): StoredPart {
  return { part, dtype: 'U8', shape: [rows, Math.ceil((values * bits) / 8)] };
}

export function partBytes({ dtype, shape }: StoredPart): number {
  return shape.reduce((product, size) => product * size, { U8: 1, I8: 1, BF16: 2, F32: 4 }[dtype]);
}
