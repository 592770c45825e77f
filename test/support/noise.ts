// What theory says that rounding costs. A noise is a mean squared error over the power of the values.
import { expect } from 'vitest';

/** The mean of the largest of so many unit Gaussians, or of their magnitudes: the integral of 1 - F^count. */
export function meanLargest(count: number, of: 'values' | 'magnitudes') {
  const width = 0.02;
  let [mean, below] = [-8, 0];
  for (let x = -8 + width / 2; x < 8; x += width) {
    const mass = (width * Math.exp((-x * x) / 2)) / Math.sqrt(2 * Math.PI);
    const middle = below + mass / 2;
    mean += width * (1 - (of === 'values' ? middle : Math.max(2 * middle - 1, 0)) ** count);
    below += mass;
  }
  return mean;
}

/** Integers that span the range of a Gaussian group. An error is even across its cell, so it has scale^2 / 12. */
export function rangeNoise(bits: number, groupSize: number) {
  return ((2 * meanLargest(groupSize, 'values')) / (2 ** bits - 1)) ** 2 / 12;
}

/** The same for integers up to `top`, which the largest magnitude takes. */
export function symmetricNoise(top: number, groupSize: number) {
  return (meanLargest(groupSize, 'magnitudes') / top) ** 2 / 12;
}

export function noiseOf(decibels: number) {
  return 10 ** (-decibels / 10);
}

/** A float's error is even within half of its last place, over values whose logarithms are even. */
export function minifloatNoise(mantissaBits: number) {
  return 4 ** -mantissaBits / (32 * Math.LN2);
}

/** A trellis of some hundred states comes within about 1 dB of the rate-distortion bound, 4^-bits. */
export function trellisNoise(bits: number) {
  return 1.26 * 4 ** -bits;
}

/** The best grids of 4 bits for a unit Gaussian, by numerical integration. */
export const BEST_INT4 = 0.01154;
export const BEST_E2M1 = 0.01268;

/** Only the low part of an exact split meets rounded inputs. It is even over 16 steps, so it has 16^2 times their noise. */
export function lowShare(width: number) {
  return 16 ** 2 * symmetricNoise(31, width);
}

/** One scale for all the calibration values, of which the tests have about so many. */
export const STATIC_INT8 = symmetricNoise(127, 100_000);

/** Of each preset's decoder layers, on Gaussian values, without the gain of error feedback. */
export function presetNoise(preset: string, width: number): { weights: number; inputs: number } {
  const int8 = symmetricNoise(127, width);
  const minMax = rangeNoise(4, Math.min(width, 128));
  // Decibels are from NumPy for the same grid, and from llama.cpp for its own types.
  const [weights, inputs = 0] = {
    default: [trellisNoise(4), int8],
    best: [trellisNoise(4), int8],
    trellis: [trellisNoise(4), int8],
    w4a4: [trellisNoise(4), symmetricNoise(7, 16)],
    rtn: [minMax],
    gptq: [minMax],
    w4a16: [noiseOf(20.44)],
    dgq: [noiseOf(20.35), int8],
    dpq: [noiseOf(20.44), minifloatNoise(3)],
    fp4: [BEST_E2M1, BEST_E2M1],
    'optimal-scale': [noiseOf(20.44), STATIC_INT8],
    statqat: [BEST_INT4],
    gptvq: [noiseOf(15.23), int8],
    pvq: [noiseOf(16.18), int8],
    gbs: [BEST_INT4, 0.9 ** 2 * symmetricNoise(7, width)],
    zipper: [symmetricNoise(31, width), lowShare(width) * symmetricNoise(7, Math.min(width, 64))],
    q4_0: [noiseOf(21.78), symmetricNoise(127, 32)],
    q4_k: [noiseOf(width % 256 === 0 ? 23.02 : 21.78), symmetricNoise(127, width % 256 === 0 ? 256 : 32)],
    q8_0: [symmetricNoise(127, 32), symmetricNoise(127, 32)],
  }[preset]!;
  return { weights, inputs };
}

/** Too little error fails too: it means that something was not rounded. */
export function expectWithin(measured: number, predicted: number, [least, most]: readonly number[]) {
  const message = `${measured} against a prediction of ${predicted}`;
  expect(measured / predicted, message).toBeGreaterThan(least);
  expect(measured / predicted, message).toBeLessThan(most);
}
