// Smoothing divides each input channel by a factor, and multiplies the channel's weights by it.
import { parseMinifloat } from '../codecs/minifloat.js';
import type { GridName } from '../codecs/scalar-grid.js';

export const SMOOTHINGS = ['none', 'percentile', 'power', 'power-of-two', 'migration'] as const;

export const MOST_SHIFT = 15;

export interface SmoothingSettings {
  smoothing: (typeof SMOOTHINGS)[number];
  percentile: number;
  /** Only `migration` can search. */
  alpha: number | 'search';
  /** In octaves. With e exponent bits in the activations, `half` is 2^(e-1) and `full` is 2^e - 1. */
  maxShift: number | 'half' | 'full';
}

/** The activations' grid, and their clipping point over their largest magnitude. */
export interface ActivationClip {
  grid?: GridName;
  ratio: number;
}

export interface ChannelStatistics {
  largest: Float32Array;
  meanSquares: Float32Array;
}

/** DGQ's equation 7: channels above the percentile of the largest magnitudes are brought down to it. */
function percentileFactors(largest: Float32Array, percentile: number): Float32Array {
  const threshold = largest.toSorted()[Math.max(0, Math.ceil((percentile / 100) * largest.length) - 1)]!;
  return largest.map((magnitude) => (threshold > 0 ? Math.max(1, magnitude / threshold) : 1));
}

/**
 * (RMS / typical RMS)^alpha. After a rotation, the rounding noise of weights and of activations both grow
 * with |x / k|^2 |w k|^2, which alpha = 1/2 minimises when the weights' columns are alike. Error feedback
 * already spares the loud channels, so with it a smaller alpha does better.
 */
function powerFactors(meanSquares: Float32Array, alpha: number): Float32Array {
  const typical = meanSquares.toSorted()[meanSquares.length >> 1]!;
  // A channel that calibration found quiet may not be so on other text.
  const quietest = 1 / 16;
  return meanSquares.map((square) => (typical > 0 ? Math.max(quietest, square / typical) ** (alpha / 2) : 1));
}

/** LLM-FP4's pre-shifted exponent bias: each channel is raised by the octaves that it lies under the clipping point. */
function shiftFactors(
  largest: Float32Array,
  maxShift: SmoothingSettings['maxShift'],
  { grid, ratio }: ActivationClip,
): Float32Array {
  // Other activations count as E2M1.
  const exponents = 2 ** (grid?.startsWith('e') ? parseMinifloat(grid).exponentBits : 2);
  const most = Math.min(
    maxShift === 'half' ? exponents / 2 : maxShift === 'full' ? exponents - 1 : maxShift,
    MOST_SHIFT,
  );
  const clip = ratio * largest.reduce((a, b) => Math.max(a, b));
  return largest.map((magnitude) =>
    magnitude > 0 ? 2 ** -Math.min(Math.max(Math.round(Math.log2(clip / magnitude)), 0), most) : 1,
  );
}

const LARGEST_FACTOR = 2 ** 16;

/** SmoothQuant's |x|^alpha / |w|^(1 - alpha), from each channel's largest magnitudes, each over the median's. */
export function migrationFactors(inputs: Float32Array, weights: Float32Array, alpha: number): Float32Array {
  const relative = (largest: Float32Array): Float32Array => {
    const typical = largest.toSorted()[largest.length >> 1]!;
    return largest.map((magnitude) => (typical > 0 ? Math.max(magnitude / typical, 2 ** -8) : 1));
  };
  const ofWeights = relative(weights);
  return relative(inputs).map((input, channel) =>
    Math.min(
      Math.max(input ** alpha / ofWeights[channel]! ** (1 - alpha), 1 / LARGEST_FACTOR),
      LARGEST_FACTOR,
    ),
  );
}

/** Those that follow from the input alone. */
export function smoothingFactors(
  { smoothing, percentile, alpha, maxShift }: SmoothingSettings,
  { largest, meanSquares }: ChannelStatistics,
  clip: ActivationClip,
): Float32Array | undefined {
  if (smoothing === 'none' || smoothing === 'migration') return undefined;
  if (smoothing === 'power-of-two') return shiftFactors(largest, maxShift, clip);
  const factors =
    smoothing === 'percentile'
      ? percentileFactors(largest, percentile)
      : powerFactors(meanSquares, alpha as number);
  return factors.map((factor) => Math.min(factor, LARGEST_FACTOR));
}
