// Each paper's own comparison, and the combinations that they leave open, as recipes that differ in one option.
import type { Recipe } from '../dist/index.js';

type Ablation = Record<string, Recipe>;

/** The presets of these names differ from their papers, which ruin small models. docs/papers.md says how. */
export const AS_PUBLISHED = {
  gbs: {
    extends: 'gbs',
    transforms: { smoothing: 'none' },
    rounding: { damping: 0.01 },
    activations: { clip: 0.9 },
    rotation: { stream: true },
    clipSearch: { heldOut: false },
  },
  zipper: { extends: 'zipper', weights: { split: 'halved' } },
  fp4: {
    extends: 'fp4',
    transforms: { hadamard: false },
    activations: { minifloat: 'search', scale: 'static', rule: 'output-error' },
  },
} satisfies Ablation;

/** A later change to an axis keeps the keys that it does not name. */
export function published(paper: keyof typeof AS_PUBLISHED, ...changes: Recipe[]): Recipe {
  const recipe: Record<string, unknown> = { ...AS_PUBLISHED[paper] };
  for (const [axis, keys] of changes.flatMap((own) => Object.entries(own)))
    recipe[axis] = { ...(recipe[axis] as object), ...keys };
  return recipe;
}

const UNCORRECTED: Recipe = { calibration: { mode: 'sequential' } };

function optimalScale(rule: 'min-max' | 'optimal', correction: 'none' | 'layer' | 'channel'): Recipe {
  return { extends: 'optimal-scale', scales: { rule }, activations: { rule }, afterwards: { correction } };
}

function dpq(seesMinifloat: boolean): Ablation {
  const rows = (['natural', 'group-aware', 'activation'] as const).map((order) => [
    `${seesMinifloat ? 'DPQ' : 'GPTQ, then FP8'}, ${order} order`,
    { extends: 'dpq', rounding: { order, seesMinifloat } },
  ]);
  return Object.fromEntries(rows);
}

/** GPTQ with the channel order and calibration mode of the vector formats. */
function scalarGroups(bits: number): Recipe {
  return {
    extends: 'gptq',
    weights: { bits, groupSize: 64 },
    rounding: { order: 'group-aware' },
    ...UNCORRECTED,
  };
}

function gptvq(bits: number, { codebooks, ...changes }: Recipe = {}): Recipe {
  return { extends: 'gptvq', weights: { bits }, codebooks: { cost: 0.25, ...codebooks }, ...changes };
}

function withAndWithoutRotation(formats: Record<string, Recipe>): Ablation {
  const rows = Object.entries(formats).flatMap(([name, recipe]) => [
    [name, { ...UNCORRECTED, ...recipe }],
    [`${name}, no rotation`, { ...UNCORRECTED, ...recipe, transforms: { hadamard: false } }],
  ]);
  return Object.fromEntries(rows);
}

export const FP4_UNSHIFTED: Recipe = published('fp4', { transforms: { smoothing: 'none' } });
export const FP4_BY_MIN_MAX: Recipe = published('fp4', {
  transforms: { smoothing: 'none' },
  weights: { minifloat: 'standard' },
  scales: { rule: 'min-max' },
  activations: { minifloat: 'standard', rule: 'min-max' },
});

const OF_WEIGHTS: Record<string, Ablation> = {
  combinations: {
    'dual-grained, corrected': { weights: { format: 'dual-grained' } },
    'dual-grained, exact scales': { ...UNCORRECTED, scales: { rule: 'optimal' } },
    'dual-grained, groups of 32': { ...UNCORRECTED, weights: { groupSize: 32 } },
    ...withAndWithoutRotation({
      'dual-grained': { weights: { format: 'dual-grained' } },
      'Gaussian levels': {
        weights: { format: 'levels', levels: 'gaussian', groupSize: 'row', symmetric: true },
      },
      E2M1: { weights: { format: 'minifloat', groupSize: 'row', symmetric: true } },
      integer: { weights: { format: 'integer', groupSize: 128 } },
      codebook: { weights: { format: 'codebook', groupSize: 'row' } },
      pyramid: { weights: { format: 'pyramid', gainBits: 4 } },
    }),
  },
  scales: {
    'min-max': optimalScale('min-max', 'none'),
    'min-max, corrected by channel': optimalScale('min-max', 'channel'),
    optimal: optimalScale('optimal', 'none'),
    'optimal, corrected by layer': optimalScale('optimal', 'layer'),
    'optimal, corrected by channel': optimalScale('optimal', 'channel'),
  },
  statistical: {
    'uniform, min-max': { extends: 'statqat', scales: { rule: 'min-max' } },
    'uniform, analytic': { extends: 'statqat', scales: { rule: 'analytic' } },
    'uniform, iterative': { extends: 'statqat' },
    'E2M1, iterative': { extends: 'statqat', weights: { format: 'minifloat' } },
    'Lloyd levels, iterative': { extends: 'statqat', weights: { levels: 'lloyd' } },
  },
  'fp4-search': {
    'E2M1 by min-max': FP4_BY_MIN_MAX,
    search: FP4_UNSHIFTED,
    'search, shifts up to 2^(e-1)': published('fp4'),
    'search, shifts up to 2^e - 1': published('fp4', { transforms: { maxShift: 'full' } }),
  },
  fisher: { 'Fisher metric': published('fp4', { scales: { metric: 'fisher' } }) },
  'dual-precision': { ...dpq(false), ...dpq(true) },
  'two-bits': {
    'gptq, groups of 64': scalarGroups(2),
    'gptvq, 1 dimension': gptvq(2, { codebooks: { dimensions: 1 } }),
    'gptvq, 2 dimensions': gptvq(2),
    'gptvq, 4 dimensions': gptvq(2, { codebooks: { dimensions: 4 } }),
    'gptvq, 2 dimensions, no update': gptvq(2, { afterwards: { codebookUpdate: 0 } }),
    'gptvq, 2 dimensions, no rotation': gptvq(2, { transforms: { hadamard: false } }),
    'pvq, groups of 128': { extends: 'pvq', weights: { bits: 2.125 } },
  },
  'three-bits': {
    'gptq, groups of 64': scalarGroups(3),
    'gptvq, 2 dimensions': gptvq(3),
    ...Object.fromEntries(
      ([2, 4, 16] as const).map((gainBits) => [
        `pvq, groups of 16, ${gainBits}-bit gains`,
        { extends: 'pvq', weights: { groupSize: 16, gainBits } },
      ]),
    ),
  },
};

const INT4_CACHE: Recipe = { kvCache: { format: 'int4' } };
const UNROTATED: Recipe = { transforms: { hadamard: false }, rotation: { stream: false, heads: false } };

function fixedRatio(clip: number, changes: Recipe = {}): Recipe {
  return published('gbs', { activations: { clip }, clipSearch: { method: 'none' } }, changes);
}

/** The fixed ratios 0.75 and 0.6 are the best for Gaussian rows of these widths, at 4 and 3 bits. */
export function ablationsFor(width: number, searchTokens: number): Record<string, Ablation> {
  const quickSearch = (changes: Recipe = {}): Recipe =>
    published('gbs', { clipSearch: { metric: 'divergence', tokens: searchTokens } }, changes);
  const threeBits: Recipe = { weights: { bits: 3 } };
  // The largest expansion that costs no more bit operations than a fourth bit would.
  const expanded: Recipe = { ...threeBits, rotation: { expansion: Math.floor(width / 3) } };
  const zipper = published('zipper', INT4_CACHE);
  return {
    ...OF_WEIGHTS,
    published: AS_PUBLISHED,
    'low-bit': {
      'plain rounding': fixedRatio(1, {
        ...UNROTATED,
        scales: { rule: 'min-max' },
        rounding: { method: 'nearest' },
      }),
      smoothing: { ...zipper, weights: { format: 'integer' } },
      Zipper: zipper,
      'Zipper, rotation': {
        ...zipper,
        transforms: { hadamard: true },
        rotation: { stream: true, heads: true },
      },
      'rotation, ratio 0.75': fixedRatio(0.75),
      'rotation, search on divergence': quickSearch(),
    },
    'w4a4-variants': {
      'Zipper, exact split': { ...zipper, weights: { split: 'exact' } },
      'Zipper, W4A8': published('zipper', { activations: { bits: 8 } }),
      'rotation, ratio 0.9': fixedRatio(0.9),
      'online rotation, ratio 0.75': fixedRatio(0.75, { rotation: { stream: false } }),
    },
    w3a3: {
      'ratio 0.6': fixedRatio(0.6, threeBits),
      search: quickSearch(threeBits),
      'expansion, ratio 0.6': fixedRatio(0.6, expanded),
      'expansion, search': quickSearch(expanded),
    },
  };
}
