// Value i of a row takes the bits from i * bits up, counting from the lowest bit of the row's first byte.
import type { Bytes, Scope } from '../native/memory.js';

/** All the values, row after row. */
export function readBitRows(stored: Bytes, values: number, bits: number): Uint8Array {
  const bytes = stored.read(new Uint8Array(stored.size));
  const rowBytes = Math.ceil((values * bits) / 8);
  const read = new Uint8Array((bytes.length / rowBytes) * values);
  for (let first = 0, at = 0; first < bytes.length; first += rowBytes) {
    for (let bit = 0; bit < values * bits; bit += bits) {
      const pair = bytes[first + (bit >> 3)]! | (bytes[first + ((bit + bits - 1) >> 3)]! << 8);
      read[at++] = (pair >> (bit & 7)) & ((1 << bits) - 1);
    }
  }
  return read;
}

/** Rows that hold nothing but `value`. */
export function constantBitRows(
  scope: Scope,
  rows: number,
  values: number,
  bits: number,
  value: number,
): Bytes {
  const row = new Uint8Array(Math.ceil((values * bits) / 8));
  for (let bit = 0; bit < values * bits; bit++) row[bit >> 3]! |= ((value >> (bit % bits)) & 1) << (bit & 7);
  return scope.copyOf(Buffer.alloc(rows * row.length, row));
}
