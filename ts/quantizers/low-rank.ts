// GPTVQ's appendix H: sorted one-dimensional books are much alike, so a few coefficients describe each.
import { dot } from '../common/tensor.js';

function rowsOf(values: Float32Array, width: number): Float32Array[] {
  return Array.from({ length: values.length / width }, (_, row) =>
    values.subarray(row * width, (row + 1) * width),
  );
}

export function sortEachCodebook(books: Float32Array, entries: number): Float32Array {
  const sorted = books.slice();
  for (const book of rowsOf(sorted, entries)) book.set(book.toSorted());
  return sorted;
}

const POWER_ROUNDS = 200;

/**
 * The first `rank` right singular vectors of the books, as [rank, entries], by power iteration. Each is scaled so
 * that the coefficients of books like these fit INT8.
 */
export function basisOf(books: Float32Array, entries: number, rank: number): Float32Array {
  const rows = rowsOf(books, entries);
  // The identity keeps the directions apart where the books span too few.
  const gram = Array.from({ length: entries }, (_, i) =>
    Array.from({ length: entries }, (_unused, j) =>
      rows.reduce((sum, book) => sum + book[i]! * book[j]!, Number(i === j)),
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
    rows.reduce((most, book) => Math.max(most, Math.abs(dot(direction, book))), 0),
  );
  return Float32Array.from(
    directions.flatMap((direction, r) => direction.map((value) => value * Math.max(reaches[r]! / 64, 1))),
  );
}

/** For each book and each row of the basis, their dot product. */
export function timesBasis(books: Float32Array, basis: Float32Array, rank: number): Float32Array {
  const rows = rowsOf(basis, basis.length / rank);
  return Float32Array.from({ length: (books.length / rows[0]!.length) * rank }, (_, at) =>
    dot(rows[at % rank]!, books, Math.floor(at / rank) * rows[0]!.length),
  );
}

/** The coefficients that come nearest to the books. The basis is orthogonal. */
export function coefficientsOf(books: Float32Array, basis: Float32Array, rank: number): Float32Array {
  const squares = rowsOf(basis, basis.length / rank).map((row) => dot(row, row));
  return timesBasis(books, basis, rank).map((product, at) => product / squares[at % rank]!);
}
