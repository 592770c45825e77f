// GPTVQ's appendix H: sorted one-dimensional codebooks are much alike, so a few coefficients describe each.
import { dot } from '../common/tensor.js';

function rowsOf(values: Float32Array, width: number): Float32Array[] {
  return Array.from({ length: values.length / width }, (_, row) =>
    values.subarray(row * width, (row + 1) * width),
  );
}

export function sortEachCodebook(codebooks: Float32Array, entries: number): Float32Array {
  const sorted = codebooks.slice();
  for (const codebook of rowsOf(sorted, entries)) codebook.set(codebook.toSorted());
  return sorted;
}

const POWER_ROUNDS = 200;

/**
 * The first `rank` right singular vectors of the codebooks, as [rank, entries], by power iteration. Each is scaled so
 * that the coefficients of codebooks like these fit INT8.
 */
export function basisOf(codebooks: Float32Array, entries: number, rank: number): Float32Array {
  const rows = rowsOf(codebooks, entries);
  // The identity keeps the directions apart where the codebooks span too few.
  const gram = Array.from({ length: entries }, (_, i) =>
    Array.from({ length: entries }, (_unused, j) =>
      rows.reduce((sum, codebook) => sum + codebook[i]! * codebook[j]!, Number(i === j)),
    ),
  );
  const directions: number[][] = [];
  while (directions.length < rank) {
    let vector = gram.map((_, i) => Math.cos((i + 0.3) * (directions.length + 0.7)));
    for (let round = 0; round < POWER_ROUNDS; round++) {
      const next = gram.map((row) => dot(row, vector));
      for (const earlier of directions) {
        const overlap = dot(earlier, next);
        earlier.forEach((value, i) => (next[i]! -= overlap * value));
      }
      const length = Math.sqrt(dot(next, next));
      vector = next.map((value) => value / length);
    }
    directions.push(vector);
  }
  const reaches = directions.map((direction) =>
    rows.reduce((most, codebook) => Math.max(most, Math.abs(dot(direction, codebook))), 0),
  );
  return Float32Array.from(
    directions.flatMap((direction, r) => direction.map((value) => value * Math.max(reaches[r]! / 64, 1))),
  );
}

/** For each codebook and each row of the basis, their dot product. */
export function timesBasis(codebooks: Float32Array, basis: Float32Array, rank: number): Float32Array {
  const rows = rowsOf(basis, basis.length / rank);
  return Float32Array.from({ length: (codebooks.length / rows[0]!.length) * rank }, (_, at) =>
    dot(rows[at % rank]!, codebooks, Math.floor(at / rank) * rows[0]!.length),
  );
}

/** The coefficients that come nearest to the codebooks. The basis is orthogonal. */
export function coefficientsOf(codebooks: Float32Array, basis: Float32Array, rank: number): Float32Array {
  const squares = rowsOf(basis, basis.length / rank).map((row) => dot(row, row));
  return timesBasis(codebooks, basis, rank).map((product, at) => product / squares[at % rank]!);
}
