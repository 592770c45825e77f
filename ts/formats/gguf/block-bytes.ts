// The bytes of GGUF's blocks. storage.ts says what their fields mean. Scales are halves.
//
//   q4_0   32 weights   | scale | 16 bytes: code i, under code i + 16 |
//   q8_0   32 weights   | scale | 32 signed bytes |
//   q4_k  256 weights   | scale unit | offset unit | 12 bytes of counts | 4 x 32 bytes: code i, under code i + 32 |
//   q6_k  256 weights   | 2 x 64 bytes of low nibbles | 2 x 32 bytes of high pairs | 16 signed counts | scale unit |
import { readBfloats } from '../../codecs/bfloat.js';
import { readBitRows } from '../../codecs/bit-rows.js';
import { LowbitError } from '../../common/errors.js';
import type { GgufEncoding } from '../format.js';
import { groupCount, type PackedShape, type Parts } from '../shape.js';
import { BLOCK_TYPES, type BlockType, UNIT_COLUMNS } from './storage.js';

/** Of some rows, one after another. */
interface Fields {
  codes: Uint8Array;
  /** Scales, or their units. */
  scales: Float32Array;
  scaleCounts: Uint8Array;
  offsetUnits: Float32Array;
  offsetCounts: Uint8Array;
}

interface BlockLayout extends Omit<GgufEncoding, 'encode'> {
  write(to: Buffer, at: number, fields: Fields, block: number): void;
}

function halfOf(value: number): number {
  const size = Math.abs(value);
  const exponent = Math.max(-14, Math.floor(Math.log2(size)));
  const significand = size / 2 ** (exponent - 10);
  if (!Number.isInteger(significand) || exponent > 15)
    throw new LowbitError('INVALID_CHECKPOINT', `The scale ${value} of a GGUF block is not a half.`);
  // The leading 1 of a normal number carries into its exponent.
  return (value < 0 ? 0x8000 : 0) | (((exponent + 14) << 10) + significand);
}

/** The low nibbles of `length` codes, under those of the next `length`. */
function writeNibbles(to: Buffer, at: number, codes: Uint8Array, first: number, length: number): void {
  for (let i = 0; i < length; i++) to[at + i] = (codes[first + i]! & 15) | (codes[first + length + i]! << 4);
}

const GGUF_BLOCKS: Readonly<Record<BlockType, BlockLayout>> = {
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
    write(to, at, { codes, scales, scaleCounts, offsetUnits, offsetCounts }, block) {
      to.writeUInt16LE(halfOf(scales[block]!), at);
      to.writeUInt16LE(halfOf(offsetUnits[block]!), at + 2);
      // The first four counts of each kind have a byte, whose top holds the top of the count four places on.
      for (let i = 0, early = 8 * block, late = early + 4; i < 4; i++, early++, late++) {
        to[at + 4 + i] = scaleCounts[early]! | ((scaleCounts[late]! >> 4) << 6);
        to[at + 8 + i] = offsetCounts[early]! | ((offsetCounts[late]! >> 4) << 6);
        to[at + 12 + i] = (scaleCounts[late]! & 15) | (offsetCounts[late]! << 4);
        writeNibbles(to, at + 16 + 32 * i, codes, UNIT_COLUMNS * block + 64 * i, 32);
      }
    },
  },
  q6_k: {
    id: 14,
    fileType: 18,
    weights: UNIT_COLUMNS,
    bytes: 210,
    write(to, at, { codes, scales, scaleCounts }, block) {
      for (let half = 0; half < 2; half++) {
        const first = UNIT_COLUMNS * block + 128 * half;
        writeNibbles(to, at + 64 * half, codes, first, 64);
        for (let i = 0; i < 128; i++)
          to[at + 128 + 32 * half + (i & 31)]! |= (codes[first + i]! >> 4) << (2 * (i >> 5));
      }
      to.set(scaleCounts.subarray(16 * block, 16 * (block + 1)), at + 192);
      to.writeUInt16LE(halfOf(scales[block]!), at + 208);
    },
  },
};

function blocksOf(type: BlockType, shape: PackedShape, parts: Parts): Buffer {
  const { weights, bytes, write } = GGUF_BLOCKS[type];
  const counts = (part: string): Uint8Array =>
    parts[part]
      ? readBitRows(parts[part], groupCount(shape), BLOCK_TYPES[type].units!.countBits)
      : new Uint8Array();
  const fields: Fields = {
    codes: readBitRows(parts.codes!, shape.inputs, shape.bits),
    scales: readBfloats(parts.steps ?? parts.step_units!),
    scaleCounts: counts('step_counts'),
    offsetUnits: parts.offset_units ? readBfloats(parts.offset_units) : new Float32Array(),
    offsetCounts: counts('offset_counts'),
  };
  const blocks = fields.codes.length / weights;
  const to = Buffer.alloc(blocks * bytes);
  for (let block = 0; block < blocks; block++) write(to, block * bytes, fields, block);
  return to;
}

export function ggufEncoding(type: BlockType): GgufEncoding {
  return { ...GGUF_BLOCKS[type], encode: (shape, parts) => blocksOf(type, shape, parts) };
}
