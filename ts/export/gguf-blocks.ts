// The bytes of GGUF's blocks. ts/formats/blocks.ts says what their fields mean. Scales are halves.
//
//   q4_0   32 weights   | step | 16 bytes: code i, under code i + 16 |
//   q8_0   32 weights   | step | 32 signed bytes |
//   q4_k  256 weights   | step unit | offset unit | 12 bytes of counts | 4 x 32 bytes: code i, under code i + 32 |
//   q6_k  256 weights   | 2 x 64 bytes of low nibbles | 2 x 32 bytes of high pairs | 16 signed counts | step unit |
import { readBfloats } from '../codecs/bfloat.js';
import { readBitRows } from '../codecs/bit-rows.js';
import { LowbitError } from '../common/errors.js';
import { groupCount } from '../formats/format.js';
import { BLOCK_TYPES, type BlockType, UNIT_COLUMNS } from '../formats/gguf-types.js';
import type { PackedLayer } from '../formats/packed-layer.js';

/** Of some rows, one after another. */
interface Fields {
  codes: Uint8Array;
  /** Steps, or their units. */
  scales: Float32Array;
  stepCounts: Uint8Array;
  offsetUnits: Float32Array;
  offsetCounts: Uint8Array;
}

interface BlockLayout {
  /** GGUF's number for the type, and for a file that is mostly of it. */
  id: number;
  fileType: number;
  weights: number;
  bytes: number;
  write(to: Buffer, at: number, fields: Fields, block: number): void;
}

function halfOf(value: number): number {
  const size = Math.abs(value);
  const exponent = Math.max(-14, Math.floor(Math.log2(size)));
  const steps = size / 2 ** (exponent - 10);
  if (!Number.isInteger(steps) || exponent > 15)
    throw new LowbitError('INVALID_CHECKPOINT', `The scale ${value} of a GGUF block is not a half.`);
  // The leading 1 of a normal number carries into its exponent.
  return (value < 0 ? 0x8000 : 0) | (((exponent + 14) << 10) + steps);
}

/** The low nibbles of `length` codes, under those of the next `length`. */
function writeNibbles(to: Buffer, at: number, codes: Uint8Array, first: number, length: number): void {
  for (let i = 0; i < length; i++) to[at + i] = (codes[first + i]! & 15) | (codes[first + length + i]! << 4);
}

export const GGUF_BLOCKS: Readonly<Record<BlockType, BlockLayout>> = {
  q4_0: {
    id: 2,
    fileType: 2,
    weights: 32,
    bytes: 18,
    write(to, at, { codes, scales }, block) {
      to.writeUInt16LE(halfOf(scales[block]!), at);
      writeNibbles(to, at + 2, codes, 32 * block, 16);
    },
  },
  q8_0: {
    id: 8,
    fileType: 7,
    weights: 32,
    bytes: 34,
    write(to, at, { codes, scales }, block) {
      to.writeUInt16LE(halfOf(scales[block]!), at);
      for (let i = 0; i < 32; i++) to[at + 2 + i] = codes[32 * block + i]! - 128;
    },
  },
  q4_k: {
    id: 12,
    fileType: 14,
    weights: UNIT_COLUMNS,
    bytes: 144,
    write(to, at, { codes, scales, stepCounts, offsetUnits, offsetCounts }, block) {
      to.writeUInt16LE(halfOf(scales[block]!), at);
      to.writeUInt16LE(halfOf(offsetUnits[block]!), at + 2);
      // The first four counts of each kind have a byte, whose top holds the top of the count four places on.
      for (let i = 0, early = 8 * block, late = early + 4; i < 4; i++, early++, late++) {
        to[at + 4 + i] = stepCounts[early]! | ((stepCounts[late]! >> 4) << 6);
        to[at + 8 + i] = offsetCounts[early]! | ((offsetCounts[late]! >> 4) << 6);
        to[at + 12 + i] = (stepCounts[late]! & 15) | (offsetCounts[late]! << 4);
        writeNibbles(to, at + 16 + 32 * i, codes, UNIT_COLUMNS * block + 64 * i, 32);
      }
    },
  },
  q6_k: {
    id: 14,
    fileType: 18,
    weights: UNIT_COLUMNS,
    bytes: 210,
    write(to, at, { codes, scales, stepCounts }, block) {
      for (let half = 0; half < 2; half++) {
        const first = UNIT_COLUMNS * block + 128 * half;
        writeNibbles(to, at + 64 * half, codes, first, 64);
        for (let i = 0; i < 128; i++)
          to[at + 128 + 32 * half + (i & 31)]! |= (codes[first + i]! >> 4) << (2 * (i >> 5));
      }
      to.set(stepCounts.subarray(16 * block, 16 * (block + 1)), at + 192);
      to.writeUInt16LE(halfOf(scales[block]!), at + 208);
    },
  },
};

/** Its inputs are whole blocks. */
export function ggufBlocksOf({ layout, parts }: PackedLayer): Buffer {
  const type = layout.format as BlockType;
  const { weights, bytes, write } = GGUF_BLOCKS[type];
  const counts = (part: string): Uint8Array =>
    parts[part]
      ? readBitRows(parts[part], groupCount(layout), BLOCK_TYPES[type].units!.countBits)
      : new Uint8Array();
  const fields: Fields = {
    codes: readBitRows(parts.codes!, layout.inputs, layout.bits),
    scales: readBfloats(parts.steps ?? parts.step_units!),
    stepCounts: counts('step_counts'),
    offsetUnits: parts.offset_units ? readBfloats(parts.offset_units) : new Float32Array(),
    offsetCounts: counts('offset_counts'),
  };
  const blocks = fields.codes.length / weights;
  const to = Buffer.alloc(blocks * bytes);
  for (let block = 0; block < blocks; block++) write(to, block * bytes, fields, block);
  return to;
}
