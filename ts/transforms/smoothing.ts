// Smoothing divides each input channel by a factor, and multiplies the channel's weights by it.

export interface SmoothingSettings {
  smoothing: 'none' | 'percentile' | 'power';
  percentile: number;
  alpha: number;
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

const LARGEST_FACTOR = 2 ** 16;

export function smoothingFactors(
  settings: SmoothingSettings,
  { largest, meanSquares }: ChannelStatistics,
): Float32Array {
  const factors =
    settings.smoothing === 'percentile'
      ? percentileFactors(largest, settings.percentile)
      : powerFactors(meanSquares, settings.alpha);
  return factors.map((factor) => Math.min(factor, LARGEST_FACTOR));
}
