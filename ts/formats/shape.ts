// The shape of a packed layer, and the tensors that store it.
import type { MinifloatName } from '../codecs/minifloat.js';
import { CHUNK_COLUMNS } from '../common/native-constants.js';
import type { Span } from '../common/spans.js';
import type { Bytes } from '../native/memory.js';
import { STRIP_ROWS } from '../native/operations.js';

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
  /** Of a codebook's entries. A codebook serves bookRows by bookColumns weights, and may be stored as coefficients. */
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
  /** Of GGUF's types: each block's inputs have a scale of their own, and not the token's. */
  activationBlocks?: boolean;
}

export const CODE_BITS = [2, 3, 4, 5, 6, 8] as const;

export function isCodeWidth(bits: unknown): bits is (typeof CODE_BITS)[number] {
  return CODE_BITS.some((valid) => valid === bits);
}

/** Groups are multiples of this many columns. A row's last group may be short. */
export const GROUP_UNIT = CHUNK_COLUMNS;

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

/** The parts of some output channels, in the same memory. `first` starts a row of every part. */
export function sliceParts(stored: readonly StoredPart[], parts: Parts, { first, count }: Span): Parts {
  const ranges = stored.map(({ part, shape, shared, outputsEach = 1 }) => {
    const rowBytes = parts[part]!.size / shape[0]!;
    if (shared) return [part, parts[part]!];
    return [
      part,
      parts[part]!.range((first / outputsEach) * rowBytes, Math.ceil(count / outputsEach) * rowBytes),
    ];
  });
  return Object.fromEntries(ranges);
}

/** More would cost a gigabyte on a wide layer. */
const MOST_STRIPS = 64;

/** The output channels that are solved or loaded at a time: about four million weights, or a strip for each of `threads`. */
export function pieceRows({ outputs, inputs }: { outputs: number; inputs: number }, threads = 1): number {
  // Whole strips, and whole runs of the rows that share a codebook.
  const unit = 4 * STRIP_ROWS;
  return Math.min(
    outputs,
    unit * Math.max(Math.ceil(Math.min(threads, MOST_STRIPS) / 4), Math.floor(2 ** 22 / inputs / unit)),
  );
}
