import type { Engine } from '../native/engine.js';
import type { Bytes, Scope } from '../native/memory.js';
import type { WeightLayout } from '../native/operations.js';
import type { MinifloatName } from '../codecs/minifloat.js';

/** One tensor of a packed layer. Its name in a file is the layer's, a dot, and `part`. */
export interface StoredPart {
  part: string;
  dtype: 'U8' | 'I8' | 'I32' | 'BF16' | 'F32';
  shape: readonly number[];
  /** Otherwise it has a row for each output channel, or for each `outputsEach` of them. */
  shared?: boolean;
  outputsEach?: number;
}

export type Parts = Record<string, Bytes>;

export interface PackedShape {
  outputs: number;
  inputs: number;
  bits: number;
  groupSize: number;
  /** Of the codes, or of a dual-precision layer's arithmetic. */
  minifloat?: MinifloatName;
  /** Whether each row has a float zero point. */
  shifted?: boolean;
  /** Of a codebook's entries. A book serves bookRows by bookColumns weights, and may be stored as coefficients. */
  dimensions?: number;
  bookRows?: number;
  bookColumns?: number;
  bookRank?: number;
  /** Of a pyramid's gains in the file, and of its signed pulses in memory. */
  gainBits?: number;
  pulseBits?: number;
  /** Of bit-split weights: the input channels that have a high part, and the weights in which it is not zero. */
  split?: 'halved' | 'exact';
  highChannels?: number;
  highWeights?: number;
}

/** How the kernels hold a format. lib/layout.h and cpu/packing.h describe the fields. */
export interface KernelForm extends Omit<WeightLayout, 'rows' | 'columns'> {
  /** Multiplies every row's scale. */
  rowFactor?: number;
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
  /** Groups are multiples of this; GROUP_UNIT if absent. */
  groupUnit?: number;
  parts(shape: PackedShape): StoredPart[];
  /** One, or two whose weights add up. */
  kernelForms(shape: PackedShape): KernelForm[];
  /** The parts of each of those, if they are not the stored ones. */
  kernelParts?(engine: Engine, scope: Scope, shape: PackedShape, parts: Parts): Promise<Parts[]>;
  /** Why a file cannot hold such a layer, if it cannot. */
  fault?(shape: PackedShape): string | undefined;
}

export const CODE_BITS = [2, 3, 4, 5, 6, 8] as const;

export function isCodeWidth(bits: unknown): bits is (typeof CODE_BITS)[number] {
  return CODE_BITS.some((valid) => valid === bits);
}

/** Groups are multiples of this many columns. A row's last group may be short. */
export const GROUP_UNIT = 32;

export function groupCount({ inputs, groupSize }: PackedShape): number {
  return Math.ceil(inputs / groupSize);
}

/** As codecs/bit-rows.ts lays them out. */
export function bitRows(part: string, rows: number, values: number, bits: number): StoredPart {
  return { part, dtype: 'U8', shape: [rows, Math.ceil((values * bits) / 8)] };
}

export function partBytes({ dtype, shape }: StoredPart): number {
  return shape.reduce((product, size) => product * size, { U8: 1, I8: 1, I32: 4, BF16: 2, F32: 4 }[dtype]);
}
