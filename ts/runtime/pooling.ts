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

/** All modes but `max` are weighted sums. */
const WEIGHTS: Record<Exclude<PoolingMode, 'max'>, (token: number, tokens: number) => number> = {
  cls: (token) => Number(token === 0),
  mean: (_, tokens) => 1 / tokens,
  mean_sqrt_len_tokens: (_, tokens) => tokens ** -0.5,
  weightedmean: (token, tokens) => (2 * (token + 1)) / (tokens * (tokens + 1)),
  lasttoken: (token, tokens) => Number(token === tokens - 1),
};

export function pool(
  rows: Float32Array,
  width: number,
  { modes, normalize, dimensions }: Pooling,
): Float32Array {
  const tokens = rows.length / width;
  const joined = new Float32Array(modes.length * width);
  modes.forEach((mode, index) => {
    const own = joined.subarray(index * width).fill(mode === 'max' ? -Infinity : 0);
    for (let token = 0, at = 0; token < tokens; token++) {
      if (mode === 'max') {
        for (let i = 0; i < width; i++) own[i] = Math.max(own[i]!, rows[at++]!);
      } else {
        const weight = WEIGHTS[mode](token, tokens);
        for (let i = 0; i < width; i++) own[i]! += weight * rows[at++]!;
      }
    }
  });
  const length = normalize ? Math.max(Math.sqrt(dot(joined, joined)), 1e-12) : 1;
  for (let i = 0; i < joined.length; i++) joined[i]! /= length;
  return dimensions ? joined.slice(0, dimensions) : joined;
}
