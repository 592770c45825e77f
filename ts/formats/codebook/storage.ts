import { roundToBfloats, writeBfloats } from '../../codecs/bfloat.js';
import { readBitRows } from '../../codecs/bit-rows.js';
import { codebooksFromBasis, type CodebookShape, roundToInt8 } from '../../codecs/codebook.js';
import { LIMITS } from '../../common/limits.js';
import { PANEL_ROWS } from '../../common/native-constants.js';
import type { Engine } from '../../native/engine.js';
import type { Scope } from '../../native/memory.js';
import type { Storage } from '../format.js';
import { bitRows, GROUP_UNIT, groupCount, type PackedShape, type Parts, type StoredPart } from '../shape.js';

/** The columns of a group are a multiple of this. */
const CODEBOOK_GROUP_UNIT = 16;

/** A row's scale is weight_scale * 2^(-code / 8), and a group's scale bfloat16(2^(-code / 4)). */
export const ROW_CODES_PER_OCTAVE = 8;
export const GROUP_CODES_PER_OCTAVE = 4;
export const GROUP_SCALES: Float32Array = roundToBfloats(
  Float32Array.from({ length: 16 }, (_, code) => 2 ** (-code / GROUP_CODES_PER_OCTAVE)),
);

export function codebookShapeOf(shape: PackedShape): CodebookShape {
  const { dimensions, bookRows, bookColumns } = shape as Required<PackedShape>;
  const entries = 2 ** (shape.bits * dimensions);
  return {
    dimensions,
    entries,
    bookRows,
    bookColumns,
    down: Math.ceil(shape.outputs / bookRows),
    across: Math.ceil(shape.inputs / bookColumns),
    stored: shape.bookRank ?? entries * dimensions,
    vectors: dimensions === 1 ? shape.inputs : 4 * Math.ceil(shape.inputs / (4 * dimensions)),
  };
}

/** The fewest rows that the kernels can give a table of their own. */
export function leastCodebookRows(codeBits: number): number {
  return codeBits <= 4 ? 4 : PANEL_ROWS;
}

export function isCodebookWidth(bits: number, dimensions: number): boolean {
  return [2, 3, 4].includes(bits) && bits * dimensions <= 8;
}

export function rowScalesOf(weightScale: number, codes: Uint8Array): Float32Array {
  return Float32Array.from(codes, (code) => weightScale * 2 ** (-code / ROW_CODES_PER_OCTAVE));
}

/**
 * weight = row scale * group scale * codebook[code][component], with a codebook of INT8 vectors for each tile of bookRows
 * by bookColumns weights. With one group in a row, there are no group scales, the part `block_codes`.
 */
export const codebookStorage: Storage = {
  longestGroup: LIMITS.inputs,
  groupUnit: CODEBOOK_GROUP_UNIT,
  parts(shape: PackedShape): StoredPart[] {
    const { outputs, bits, bookRank } = shape;
    const { dimensions, entries, bookRows, down, across, stored, vectors } = codebookShapeOf(shape);
    const parts: StoredPart[] = [
      bitRows('codes', outputs, vectors, bits * dimensions),
      { part: 'codebooks', dtype: 'I8', shape: [down, across, stored], outputsEach: bookRows },
      { part: 'row_codes', dtype: 'U8', shape: [outputs] },
      { part: 'weight_scale', dtype: 'F32', shape: [1], shared: true },
    ];
    if (bookRank) parts.push({ part: 'basis', dtype: 'F32', shape: [bookRank, entries], shared: true });
    if (groupCount(shape) > 1) parts.push(bitRows('block_codes', outputs, groupCount(shape), 4));
    return parts;
  },
  kernelForms: ({ dimensions, bookRows, bookColumns }) => [
    { format: 'codebook', dimensions, bookRows, bookColumns },
  ],
  async kernelParts(_: Engine, scope: Scope, shape: PackedShape, parts: Parts): Promise<Parts[]> {
    const weightScale = parts.weight_scale!.read(new Float32Array(1))[0]!;
    const rowScales = rowScalesOf(weightScale, parts.row_codes!.read(new Uint8Array(shape.outputs)));
    const made: Parts = {
      codes: parts.codes!,
      levels: parts.codebooks!,
      row_scales: scope.copyOf(rowScales),
    };
    if (parts.basis) {
      const coefficients = parts.codebooks!.read(new Int8Array(parts.codebooks!.size));
      const centroids = codebooksFromBasis(
        coefficients,
        parts.basis.read(new Float32Array(parts.basis.size / 4)),
        shape.bookRank!,
      );
      // NaN in the basis must not pass for zero.
      if (!centroids.every(Number.isFinite)) made.row_scales!.write(Float32Array.of(NaN));
      made.levels = scope.copyOf(Int8Array.from(roundToInt8(centroids)));
    }
    if (parts.block_codes) {
      const codes = readBitRows(parts.block_codes, groupCount(shape), 4);
      made.steps = scope.bytes(2 * codes.length);
      writeBfloats(
        made.steps,
        new Float32Array(codes).map((code) => GROUP_SCALES[code]!),
      );
    }
    return [made];
  },
  fault({ bits, dimensions, bookRows, bookColumns, bookRank }: PackedShape): string | undefined {
    if (!dimensions || !bookRows || !bookColumns) return 'it lacks dimensions, bookRows or bookColumns';
    if (!isCodebookWidth(bits, dimensions))
      return `there are no codebooks of ${bits} bits in ${dimensions} dimensions`;
    if (bookRank && (dimensions > 1 || bookRank > 2 ** bits)) return 'its codebooks cannot have that rank';
    const fits = bookRows % leastCodebookRows(bits * dimensions) === 0 && bookColumns % GROUP_UNIT === 0;
    return fits ? undefined : 'its codebooks serve tiles that no kernel has';
  },
};
