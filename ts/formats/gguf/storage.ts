// The block types of GGUF. They hold the same numbers in as many bytes, with each field as a tensor of its own:
//
//   q4_0, q8_0:  weight = scale * (code - 2^(bits - 1))                   groups of 32
//   q6_k:        weight = step_unit * step_count * (code - 32)           groups of 16, and a unit for each 256
//   q4_k:        weight = step_unit * step_count * code - offset_unit * offset_count      groups of 32, likewise
//
// GGUF's scales and units are halves. Ours are halves too, but with so few bits that every scale and offset is also a
// bfloat16, which the kernels of the other formats take.
// The parts that hold scales are named `steps`, `step_units` and `step_counts`.
import { readBfloats, writeBfloats } from '../../codecs/bfloat.js';
import { constantBitRows, readBitRows } from '../../codecs/bit-rows.js';
import { LowbitError } from '../../common/errors.js';
import { CHUNK_COLUMNS } from '../../common/native-constants.js';
import type { Engine } from '../../native/engine.js';
import type { Bytes, Scope } from '../../native/memory.js';
import type { KernelForm, Storage } from '../format.js';
import { bitRows, groupCount, type PackedShape, type Parts, type StoredPart } from '../shape.js';

export type BlockType = 'q4_0' | 'q8_0' | 'q4_k' | 'q6_k';

interface BlockShape {
  bits: number;
  groupSize: number;
  symmetric: boolean;
  /** Of the types with units: the bits of a count, and the type for rows that are not whole blocks. */
  units?: { countBits: 6 | 8; fallback: BlockType };
}

export const BLOCK_TYPES: Readonly<Record<BlockType, BlockShape>> = {
  q4_0: { bits: 4, groupSize: 32, symmetric: true },
  q8_0: { bits: 8, groupSize: 32, symmetric: true },
  q4_k: { bits: 4, groupSize: 32, symmetric: false, units: { countBits: 6, fallback: 'q4_0' } },
  q6_k: { bits: 6, groupSize: 16, symmetric: true, units: { countBits: 8, fallback: 'q8_0' } },
};

/** The weights that share a unit. */
export const UNIT_COLUMNS = 256;

/** Each group's unit times its count, as bfloat16. Counts of 8 bits are signed. */
function products(
  scope: Scope,
  shape: PackedShape,
  units: Bytes,
  counts: Bytes,
  bits: number,
  sign: number,
): Bytes {
  const read = readBitRows(counts, groupCount(shape), bits);
  const [ofBlocks, signed] = [readBfloats(units), new Int8Array(read.buffer)];
  const values = new Float32Array(read.length);
  const groupsEach = UNIT_COLUMNS / shape.groupSize;
  for (let group = 0; group < values.length; group++)
    values[group] = sign * ofBlocks[Math.floor(group / groupsEach)]! * signed[group]!;
  const stored = scope.bytes(2 * values.length);
  if (writeBfloats(stored, values).every((rounded, group) => rounded === values[group])) return stored;
  throw new LowbitError('INVALID_CHECKPOINT', 'A unit times its count is not a bfloat16.');
}

export function blockStorage(type: BlockType): Storage {
  const { bits, groupSize, symmetric, units } = BLOCK_TYPES[type];
  const zero = symmetric ? 2 ** (bits - 1) : 0;
  // Groups shorter than a chunk run as a table of whole numbers.
  const codes: KernelForm =
    groupSize < CHUNK_COLUMNS
      ? { format: 'codebook', levels: Int8Array.from({ length: 2 ** bits }, (_, code) => code - zero) }
      : { format: 'integer' };
  return {
    longestGroup: groupSize,
    groupUnit: groupSize,
    parts(shape: PackedShape): StoredPart[] {
      const { outputs, inputs } = shape;
      const counted = (what: string): StoredPart[] => [
        { part: `${what}_units`, dtype: 'BF16', shape: [outputs, inputs / UNIT_COLUMNS] },
        bitRows(`${what}_counts`, outputs, groupCount(shape), units!.countBits),
      ];
      const scales: StoredPart = { part: 'steps', dtype: 'BF16', shape: [outputs, groupCount(shape)] };
      return [
        bitRows('codes', outputs, inputs, bits),
        ...(units ? counted('step') : [scales]),
        ...(symmetric ? [] : counted('offset')),
      ];
    },
    // The offsets run as a second layer of the narrowest codes, all of them 1.
    kernelForms: () => (symmetric ? [codes] : [codes, { format: 'integer', bits: 2 }]),
    async kernelParts(_: Engine, scope: Scope, shape: PackedShape, parts: Parts): Promise<Parts[]> {
      const [rows, groups] = [shape.outputs, groupCount(shape)];
      const counted = (what: string, sign: number): Bytes =>
        products(scope, shape, parts[`${what}_units`]!, parts[`${what}_counts`]!, units!.countBits, sign);
      const own: Parts = { codes: parts.codes!, steps: parts.steps ?? counted('step', 1) };
      if (codes.format === 'integer') own.zeros = constantBitRows(scope, rows, groups, bits, zero);
      if (symmetric) return [own];
      const ones = constantBitRows(scope, rows, shape.inputs, 2, 1);
      return [
        own,
        { codes: ones, steps: counted('offset', -1), zeros: constantBitRows(scope, rows, groups, 2, 0) },
      ];
    },
    fault(shape: PackedShape): string | undefined {
      if (units && shape.inputs % UNIT_COLUMNS !== 0) return `its inputs are no multiple of ${UNIT_COLUMNS}`;
      const isOwn = shape.bits === bits && shape.groupSize === Math.min(groupSize, shape.inputs);
      return isOwn ? undefined : `${type} has ${bits} bits in groups of ${groupSize}`;
    },
  };
}
