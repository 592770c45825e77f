// One vector from an encoder's row for each token.
import { dot } from '../common/tensor.js';

export const POOLING_MODES = [
  'cls',
  'max',
  'mean',
  'mean_sqrt_len_tokens',
  'weightedmean',
  'lasttoken',
] as const;
export type PoolingMode = (typeof POOLING_MODES)[number];

export interface Pooling {
  /** Their vectors are joined. */
  modes: readonly PoolingMode[];
  /** To length 1. */
  normalize: boolean;
  /** How many of the first values are kept, after that. */
  dimensions?: number;
}

/** All modes but `max` are weighted sums of the tokens from `first` to `end`. A weighted mean counts from the text's start. */
const WEIGHTS: Record<Exclude<PoolingMode, 'max'>, (token: number, first: number, end: number) => number> = {
  cls: (token, first) => Number(token === first),
  mean: (_, first, end) => 1 / (end - first),
  mean_sqrt_len_tokens: (_, first, end) => (end - first) ** -0.5,
  weightedmean: (token, first, end) => (2 * (token + 1)) / (end * (end + 1) - first * (first + 1)),
  lasttoken: (token, _, end) => Number(token === end - 1),
};

/** Leaves out the tokens before `first`. */
export function pool(rows: Float32Array, width: number, { modes }: Pooling, first = 0): Float32Array {
  const end = rows.length / width;
  const joined = new Float32Array(modes.length * width);
  modes.forEach((mode, index) => {
    const own = joined.subarray(index * width).fill(mode === 'max' && first < end ? -Infinity : 0);
    for (let token = first; token < end; token++) {
      const row = rows.subarray(token * width);
      if (mode === 'max') {
        for (let i = 0; i < width; i++) own[i] = Math.max(own[i]!, row[i]!);
      } else {
        const weight = WEIGHTS[mode](token, first, end);
        for (let i = 0; weight > 0 && i < width; i++) own[i]! += weight * row[i]!;
      }
    }
  });
  return joined;
}

/** Changes `vector`. */
export function finished(vector: Float32Array, { normalize, dimensions }: Pooling): Float32Array {
  const length = normalize ? Math.max(Math.sqrt(dot(vector, vector)), 1e-12) : 1;
  for (let i = 0; i < vector.length; i++) vector[i]! /= length;
  return dimensions ? vector.slice(0, dimensions) : vector;
}
