// The axes of a recipe that a weight format reads. docs/recipes.md describes each key.
import type { MinifloatName } from '../codecs/minifloat.js';
import { minifloatBits, minifloatsOf, standardMinifloat } from '../codecs/scalar-grid.js';
import type { Seeding } from '../native/jobs.js';
import type { Clipping } from '../quantizers/gaussian.js';
import type { Order } from '../quantizers/ordering.js';
import type { ScaleRule } from '../quantizers/scale-search.js';
import { isCodeWidth } from './shape.js';

/** A name also sets the bits. `standard` is the usual format of the bits, and `search` tries them all. */
export type MinifloatChoice = MinifloatName | 'standard' | 'search';

export const LEVEL_TABLES = ['uniform', 'gaussian', 'lloyd', 'quantile'] as const;

/** 16 is a bfloat16 gain. The others count Beta quantiles. */
export const GAIN_BITS = [1, 2, 3, 4, 5, 6, 7, 8, 16] as const;

export const DIMENSIONS = [1, 2, 4] as const;

export const SPLITS = ['halved', 'exact'] as const;

export type Split = (typeof SPLITS)[number];

export interface WeightSettings {
  /** Only pyramids take fractions. */
  bits: number;
  groupSize: number | 'row' | 'tensor';
  symmetric: boolean;
  minifloat: MinifloatChoice;
  levels: (typeof LEVEL_TABLES)[number];
  gainBits: (typeof GAIN_BITS)[number];
  split: Split;
}

export interface FormatSettings {
  weights: WeightSettings;
  codebooks: {
    dimensions: (typeof DIMENSIONS)[number];
    /** In bits per weight, at full rank. */
    cost: 0.125 | 0.25;
    rank: 'full' | 'half';
    seeding: Seeding;
    iterations: number;
  };
  scales: { rule: ScaleRule; clipping: Clipping; powerOfTwo: boolean; metric: 'squared-error' | 'fisher' };
  rounding: {
    method: 'nearest' | 'error-feedback';
    order: Order;
    damping: number;
    seesMinifloat: boolean;
    /** Whether errors are also fed back across the outputs. */
    twoSided?: boolean;
  };
  afterwards: { correction: 'none' | 'layer' | 'channel'; codebookUpdate: number };
}

/** The first stands where nothing can be searched. */
export function minifloatCandidates(choice: MinifloatChoice, bits: number): MinifloatName[] {
  if (choice !== 'search' && choice !== 'standard') return [choice];
  return [...new Set([standardMinifloat(bits), ...(choice === 'search' ? minifloatsOf(bits) : [])])];
}

export function minifloatConflict({
  bits,
  minifloat,
}: Pick<WeightSettings, 'bits' | 'minifloat'>): string | undefined {
  if (minifloat === 'standard' || minifloat === 'search') return undefined;
  const own = minifloatBits(minifloat);
  if (!isCodeWidth(own)) return `there are no codes of ${own} bits, as ${minifloat} has`;
  return own === bits ? undefined : `${minifloat} has ${own} bits, not ${bits}`;
}

/** Of any format that rounds several weights at once. */
export function vectorConflict({ weights, scales, rounding }: FormatSettings): string | undefined {
  if (scales.rule === 'output-error' || weights.groupSize === 'tensor')
    return 'vectors take neither the output-error rule nor one scale for the tensor';
  return rounding.method === 'error-feedback' && rounding.order === 'activation'
    ? 'activation order would tear vectors apart; use group-aware order'
    : undefined;
}

/** The output-error rule judges groups by the Hessian, and whole rows on sample inputs. */
export function judgesGroupsByOutput({ scales, weights }: FormatSettings): boolean {
  return scales.rule === 'output-error' && weights.groupSize !== 'row';
}
