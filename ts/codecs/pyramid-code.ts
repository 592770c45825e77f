// The pyramid of D dimensions and K pulses is the set of integer vectors whose magnitudes sum to K.
// lib/core/pyramid.h explains how its vectors are numbered.
import { types } from 'node:util';
import { checkInteger, invalidArgument } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import { MOST_PULSES, MOST_PYRAMID_ENTRIES } from '../common/native-constants.js';
import { addon } from '../native/addon.js';
import type { PyramidGroups } from '../native/operations.js';

/** The vectors with i entries that are not zero number 2^i C(D, i) C(K - 1, i - 1). */
export function pvqCount(dimensions: number, pulses: number): bigint {
  const d = BigInt(checkInteger('dimensions', dimensions, 0, MOST_PYRAMID_ENTRIES));
  const k = BigInt(checkInteger('pulses', pulses, 0, MOST_PULSES));
  if (k === 0n) return 1n;
  let count = 0n;
  for (let [i, term] = [1n, 2n * d]; term > 0n; i++) {
    count += term;
    term = (2n * term * (d - i) * (k - i)) / ((i + 1n) * i);
  }
  return count;
}

function checkTableSize(dimensions: number, pulses: number, count: bigint): void {
  if (dimensions * pulses * (count.toString(16).length / 2) <= 2 ** 30) return;
  throw new LowbitError(
    'LIMIT_EXCEEDED',
    `The table for ${dimensions} dimensions and ${pulses} pulses passes the limit of 1 GiB.`,
  );
}

/** The vector's number, from 0, in the pyramid of its own length and pulses. It runs on the calling thread. */
export function pvqEncode(vector: ArrayLike<number>): bigint {
  const isList = Array.isArray(vector) || types.isTypedArray(vector);
  const entries = isList && vector.length <= MOST_PYRAMID_ENTRIES ? Array.from(vector) : [];
  if (entries.length === 0 || !entries.every(Number.isInteger))
    throw invalidArgument('the vector', `1 to ${MOST_PYRAMID_ENTRIES} whole numbers`, vector);
  const pulses = entries.reduce((sum, entry) => sum + Math.abs(entry), 0);
  checkTableSize(entries.length, pulses, pvqCount(entries.length, pulses));
  return addon().encodePyramid({ vector: Int32Array.from(entries) });
}

export function pvqDecode(code: bigint, dimensions: number, pulses: number): number[] {
  const count = pvqCount(checkInteger('dimensions', dimensions, 1, MOST_PYRAMID_ENTRIES), pulses);
  if (typeof code !== 'bigint' || code < 0n || code >= count)
    throw invalidArgument('the code', `a bigint from 0 to below pvqCount(${dimensions}, ${pulses})`, code);
  checkTableSize(dimensions, pulses, count);
  return Array.from(addon().decodePyramid({ dimensions, pulses }, code));
}

function codeBitsOf(dimensions: number, bits: number): number {
  // A product such as 160 * 2.3 falls just short of the whole number that it means.
  return Math.floor(dimensions * bits + 1e-9);
}

/** The most whose pyramid fits the code. The bound is for one or two dimensions, where size says little of rate. */
function pulsesOf(dimensions: number, bits: number): number {
  const codeBits = codeBitsOf(dimensions, bits);
  const codes = 1n << BigInt(codeBits);
  let [low, high] = [1, dimensions * 2 ** (Math.ceil(codeBits / dimensions) - 1)];
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    if (pvqCount(dimensions, middle) <= codes) low = middle;
    else high = middle - 1;
  }
  return low;
}

export interface Pyramids extends PyramidGroups {
  codeBits: number;
  lastCodeBits: number;
}

/** For a row of `width` values, at `bits` for each. */
export function pyramidsOf(width: number, size: number, bits: number): Pyramids {
  const groupSize = Math.min(size, width);
  const last = width % groupSize || groupSize;
  return {
    groupSize,
    pulses: pulsesOf(groupSize, bits),
    lastPulses: pulsesOf(last, bits),
    codeBits: codeBitsOf(groupSize, bits),
    lastCodeBits: codeBitsOf(last, bits),
  };
}

/** The widths of a signed pulse that the kernels can hold, in one plane of codes or two. */
export const PULSE_BITS = [2, 3, 4, 5, 6, 8, 10] as const;

/** What a group's length is of a whole one's, if their weights are alike. */
export function lengthShare(
  { inputs, groupSize }: { inputs: number; groupSize: number },
  group: number,
): number {
  return Math.sqrt(Math.min(groupSize, inputs - group * groupSize) / groupSize);
}
