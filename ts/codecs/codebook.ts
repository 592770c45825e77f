// Codebooks of INT8 vectors, each of which serves a tile of a layer.

/** Counts that follow from a layer's shape. */
export interface CodebookShape {
  dimensions: number;
  entries: number;
  bookRows: number;
  bookColumns: number;
  /** How many codebooks lie down the layer, and across it. */
  down: number;
  across: number;
  /** The bytes that the file holds for a codebook. */
  stored: number;
  /** In a row, padded to whole quads. */
  vectors: number;
}

/** A vector's weights lie four columns apart, as lib/core/codebook.h explains. */
export function vectorOf(column: number, dimensions: number): number {
  return 4 * Math.floor(column / (4 * dimensions)) + (column % 4);
}

export function roundToInt8(values: Float32Array): Float32Array {
  return values.map((value) => Math.min(Math.max(Math.round(value), -127), 127));
}

/** Each run of `rank` coefficients times the [rank, entries] basis. */
export function codebooksFromBasis(
  coefficients: ArrayLike<number>,
  basis: Float32Array,
  rank: number,
): Float32Array {
  const entries = basis.length / rank;
  return Float32Array.from({ length: (coefficients.length / rank) * entries }, (_, at) => {
    const first = Math.floor(at / entries) * rank;
    let sum = 0;
    for (let r = 0; r < rank; r++) sum += coefficients[first + r]! * basis[r * entries + (at % entries)]!;
    return sum;
  });
}
