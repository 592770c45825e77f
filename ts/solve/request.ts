// A layer's solve as plain data: JSON values and arrays of numbers, with nothing to call. ts/workers turns it into bytes.
import type { PackedLayer } from '../formats/packed-layer.js';
import type { Matrix } from '../native/memory.js';
import type { Distribution } from '../quantizers/distribution.js';
import type { ChosenGrids } from '../recipes/layer-layout.js';
import type { LayerSettings } from '../recipes/schema.js';
import type { FloatWeights } from '../runtime/float-weights.js';
import type { ChannelStatistics } from '../transforms/smoothing.js';

/** What calibration has learnt of one input. The layers that read it share this. */
export interface InputStatistics extends ChannelStatistics {
  /** Of a layer that reads it, for messages. */
  name: string;
  tokens: number;
  /** The lower half of the sum of x x'. */
  products?: Matrix;
  /** Some of the inputs, untransformed. */
  sample?: Matrix;
}

/** What a layer of the float model reads, and the gradient of what it writes. */
export interface WeightedSample {
  inputs: Matrix;
  gradient: Matrix;
}

/** How the errors of a layer's outputs cost together. */
export interface OutputFisher {
  tokens: number;
  /** The lower half of the sum of g g'. */
  products: Matrix;
}

/** What the searches on a layer's output have settled. */
export interface SearchResult extends ChosenGrids {
  smoothing?: Float32Array;
  /** The input's static scale. */
  inputScale?: number;
  /** Each row's clipping ratio. */
  shrinks?: Float32Array;
}

/** A solve reads its request and never changes it, unless it is told to spend the drift. */
export interface SolveRequest {
  weights: FloatWeights;
  settings: LayerSettings;
  seed: number;
  /**
   * Without them, the options that need them fall back: no smoothing and no correction, the weights' own error,
   * nearest rounding, the standard minifloats, and a scale for each token.
   */
  statistics?: InputStatistics;
  /** The sum of x d', for a layer that is to take a drift d off the residual stream. */
  drift?: Matrix;
  /** Without it, rounding is not two-sided. */
  fisher?: OutputFisher;
  /** For the Fisher metric. */
  weighted?: WeightedSample;
  /** From `searchLayer`. If absent, the solve searches. */
  searched?: SearchResult;
  /** Of the inputs under the transform that `searchLayer` gave, where `needsDistribution` says so. */
  distribution?: Distribution;
}

export interface SolveResult {
  packed: PackedLayer;
  /** Where quality is at risk. */
  warnings: string[];
}

/** The first tokens of the sample. */
export function sampleOf({ sample }: InputStatistics, most: number): Matrix {
  return sample!.rowRange(0, Math.min(sample!.rows, most));
}
