// Which orders have a Hadamard matrix that lowbit can build, and the tables that kernels multiply by.
//
// Sylvester's matrices have the orders 2^k. Paley's come from a prime p and chi(t), which is 1 where t is a square
// modulo p, -1 where it is not, and 0 at 0. With Q[i][j] = chi(i - j),
//
//     p = 3 modulo 4:   C = [0, 1'; -1, Q]    H = I + C                            order p + 1
//     p = 1 modulo 4:   C = [0, 1';  1, Q]    H = [C + I, C - I; C - I, -C - I]    order 2 (p + 1)
//
// The Kronecker product of two Hadamard matrices is one too: 1536 = 12 * 128, 3584 = 28 * 128, 11008 = 5504 * 2.
import { LARGEST_PALEY_MATRIX } from '../common/native-constants.js';
import type { Scope } from '../native/memory.js';
import type { Transform } from '../native/operations.js';

function isPrime(number: number): boolean {
  for (let divisor = 2; divisor * divisor <= number; divisor++) if (number % divisor === 0) return false;
  return number > 1;
}

function paleyPrime(order: number): number | undefined {
  if (order % 4 !== 0) return undefined;
  if (isPrime(order - 1)) return order - 1;
  return order % 8 === 4 && isPrime(order / 2 - 1) ? order / 2 - 1 : undefined;
}

/** The smallest Paley order that a power of two times makes `order`; 1 if it needs none. */
function paleyFactor(order: number): number | undefined {
  const odd = order / (order & -order);
  for (let factor = odd; factor <= order; factor *= 2) if (factor === 1 || paleyPrime(factor)) return factor;
  return undefined;
}

/** The largest order, up to `most`, whose matrix can be repeated to cover a width. */
export function largestOrder(width: number, most: number = width): number {
  let order = Math.min(width, most);
  while (!dividesAsOrder(width, order)) order--;
  return order;
}

export function dividesAsOrder(width: number, order: number): boolean {
  return width % order === 0 && paleyFactor(order) !== undefined;
}

/** The least p + 1 from `width` up, for a prime p that is 3 modulo 4. */
export function nextPaleyOrder(width: number): number {
  let order = 4 * Math.ceil(width / 4);
  while (!isPrime(order - 1)) order += 4;
  return order;
}

function characters(prime: number): Int8Array {
  const chi = new Int8Array(prime).fill(-1, 1);
  for (let root = 1; root < prime; root++) chi[(root * root) % prime] = 1;
  return chi;
}

function paleyMatrix(prime: number, order: number): Float32Array {
  const chi = characters(prime);
  const size = prime + 1;
  const conference = (i: number, j: number): number =>
    i === j ? 0 : i === 0 ? 1 : j === 0 ? chi[prime - 1]! : chi[(i - j + prime) % prime]!;
  return Float32Array.from({ length: order * order }, (_, at) => {
    const [i, j] = [Math.floor(at / order), at % order];
    const [isLower, isRight] = [i >= size, j >= size];
    const entry = conference(i % size, j % size) || (isLower === isRight ? 1 : -1);
    return isLower && isRight ? -entry : entry;
  });
}

/** lib/core/transform.h describes them. The kernel is chi(t) for |t| < p, on a circle long enough that its ends stay apart. */
function convolutionTables(prime: number): Float32Array {
  const length = Math.max(16, 2 ** Math.floor(Math.log2(4 * prime)));
  const chi = characters(prime);
  const tables = new Float64Array(4 * length);
  const [cosines, sines, real, imaginary] = [0, 1, 2, 3].map((row) =>
    tables.subarray(row * length, (row + 1) * length),
  ) as [Float64Array, Float64Array, Float64Array, Float64Array];
  for (let t = 1 - prime; t < prime; t++) real[(t + length) % length] = chi[(t + prime) % prime]! / length;
  for (let distance = length / 2; distance >= 1; distance /= 2) {
    for (let j = 0; j < distance; j++) {
      const cosine = (cosines[distance + j] = Math.cos((Math.PI * j) / distance));
      const sine = (sines[distance + j] = -Math.sin((Math.PI * j) / distance));
      for (let low = j, high = j + distance; low < length; low += 2 * distance, high += 2 * distance) {
        const [x, y] = [real[low]! - real[high]!, imaginary[low]! - imaginary[high]!];
        real[low]! += real[high]!;
        imaginary[low]! += imaginary[high]!;
        real[high] = x * cosine - y * sine;
        imaginary[high] = x * sine + y * cosine;
      }
    }
  }
  return Float32Array.from(tables);
}

/** Nothing for a power of two. */
export function uploadPaley(scope: Scope, order: number): Transform['paley'] {
  const factor = paleyFactor(order)!;
  const prime = paleyPrime(factor);
  if (!prime) return undefined;
  // The whole matrix is the faster while it is small, and its product has columns enough to fill vectors.
  return factor <= (order / factor >= 8 ? LARGEST_PALEY_MATRIX : 12)
    ? { prime, matrix: scope.vector(paleyMatrix(prime, factor)) }
    : { prime, tables: scope.vector(convolutionTables(prime)) };
}
