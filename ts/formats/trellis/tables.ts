// From test/reference/trellis-tables.ts. A saved layer holds its own tables, so these may be trained again.
import { TRELLIS_OUTER_ENTRIES } from '../../common/native-constants.js';
import type { Trellis } from '../../quantizers/trellis.js';

function trellis(bits: number, deviation: number, outer: number[], inner: number[]): [number, Trellis] {
  const padded = Array.from({ length: TRELLIS_OUTER_ENTRIES }, (_, entry) => outer[entry] ?? 0);
  return [bits, { bits, deviation, tables: [...padded, ...inner] }];
}

// prettier-ignore
export const TRELLISES: ReadonlyMap<number, Trellis> = new Map([
  trellis(2, 21.98, [28, 14, 60, 48, 40, 60, 0, 25, 78, 48, 23, 37, 56, 30, 40, 7], [24, 32, 30, 28, 14, 37, 17, 31, 27, 30, 43, 17, 39, 2, 22, 42]),
  trellis(3, 21.23, [50, 20, 34, 0, 42, 27, 12, 64], [29, 16, 41, 48, 34, 40, 59, 23, 30, 27, 2, 36, 35, 32, 39, 0]),
  trellis(4, 18.62, [42, 39, 51, 45, 59, 16, 79, 32, 25, 65, 0, 21, 48, 29, 36, 55], [39, 26, 2, 28, 22, 25, 28, 31, 16, 20, 34, 48, 22, 10, 14, 18]),
  trellis(5, 16.48, [49, 71, 61, 52, 47, 48, 54, 37, 32, 28, 39, 33, 45, 68, 21, 24, 42, 35, 44, 56, 51, 41, 90, 57, 18, 65, 63, 30, 26, 59, 0, 40], [12, 8, 36, 26, 29, 24, 19, 22, 16, 14, 27, 11, 17, 2, 21, 31]),
]);
