// The block types of GGUF. They hold the same numbers in as many bytes, with each field as a tensor of its own:
//
//   q4_0, q8_0:  weight = scale * (code - 2^(bits - 1))                   groups of 32
//   q6_k:        weight = step_unit * step_count * (code - 32)           groups of 16, and a unit for each 256
//   q4_k:        weight = step_unit * step_count * code - offset_unit * offset_count      groups of 32, likewise
//
// GGUF's scales and units are halves. Ours are halves too, but with so few bits that every scale and offset is also a
// bfloat16, which the search's grids are.
// The parts that hold scales are named `steps`, `step_units` and `step_counts`.
import { constantBitRows } from '../../codecs/bit-rows.js';
import type { BitField, BlockFields } from '../../native/jobs.js';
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

function fieldsOf(type: BlockType, shape: PackedShape, parts: Parts): BlockFields {
  const { bits, groupSize, symmetric, units } = BLOCK_TYPES[type];
  const field = (part: string, width: number, columnsEach: number): BitField => ({
    bytes: parts[part]!,
    bits: width,
    lineBytes: parts[part]!.size / shape.outputs,
    columnsEach,
  });
  const codes = field('codes', bits, 1);
  if (!units) return { codes, scales: field('steps', 16, groupSize) };
  const [scales, counts] = [
    field('step_units', 16, UNIT_COLUMNS),
    field('step_counts', units.countBits, groupSize),
  ];
  // Counts without offsets are signed.
  if (symmetric) return { codes, scales, counts: { ...counts, addend: 128 } };
  return {
    codes,
    scales,
    counts,
    units: field('offset_units', 16, UNIT_COLUMNS),
    offsetCounts: field('offset_counts', units.countBits, groupSize),
  };
}

export function blockStorage(type: BlockType): Storage {
  const { bits, groupSize, symmetric, units } = BLOCK_TYPES[type];
  const blocks: KernelForm = {
    format: 'blocks',
    groupSize: units ? UNIT_COLUMNS : groupSize,
    scaleType: 'BF16',
    hasCounts: !!units,
    hasOffsets: !symmetric,
  };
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
    // With float inputs, plain groups have a faster kernel.
    kernelForms: ({ activationBlocks }) => [units || activationBlocks ? blocks : { format: 'integer' }],
    blockFields: (shape, parts) => fieldsOf(type, shape, parts),
    kernelParts: async (_, scope, shape, parts) => [
      { ...parts, zeros: constantBitRows(scope, shape.outputs, groupCount(shape), bits, 2 ** (bits - 1)) },
    ],
    fault(shape: PackedShape): string | undefined {
      if (units && shape.inputs % UNIT_COLUMNS !== 0) return `its inputs are no multiple of ${UNIT_COLUMNS}`;
      const isOwn = shape.bits === bits && shape.groupSize === Math.min(groupSize, shape.inputs);
      return isOwn ? undefined : `${type} has ${bits} bits in groups of ${groupSize}`;
    },
  };
}
