// The trellis code that lib/core/trellis.h describes.
import { TRELLIS_OUTER_ENTRIES } from '../common/native-constants.js';

/** The runs of a row: one for each byte of a quad. */
export const TRELLIS_RUNS = 4;

export function windowBits(bits: number): number {
  return bits === 5 ? 15 : 12;
}

/** The places of a window's two entries in the tables, the outer and then the inner. Its newest code is in its lowest bits. */
export function entriesOf(window: number, bits: number): [number, number] {
  const c = (back: number): number => (window >> (back * bits)) % 2 ** bits;
  const [ends, middle] =
    bits === 2
      ? [(4 * c(0) + c(1)) ^ (4 * c(4) + c(5)), 4 * c(2) + c(3)]
      : bits === 3
        ? [c(0) ^ c(3), c(1) + c(2)]
        : [c(0) ^ c(2), c(1) % 16];
  return [ends, TRELLIS_OUTER_ENTRIES + middle];
}

/** Of every window, by the bits. A mixture has thousands of small layers, which would each work them out. */
const ENTRIES = new Map<number, Uint8Array>();

/** For each window, the sum of its entries. */
export function windowLevels(bits: number, tables: ArrayLike<number>): Uint8Array {
  if (!ENTRIES.has(bits))
    ENTRIES.set(
      bits,
      Uint8Array.from(
        Array.from({ length: 2 ** windowBits(bits) }, (_, window) => entriesOf(window, bits)).flat(),
      ),
    );
  const entries = ENTRIES.get(bits)!;
  return new Uint8Array(entries.length / 2).map(
    (_, window) => tables[entries[2 * window]!]! + tables[entries[2 * window + 1]!]!,
  );
}
