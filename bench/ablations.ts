// Each paper's own comparison, as recipes that differ in one option.
import type { Recipe } from '../dist/index.js';

type Ablation = Record<string, Recipe>;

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

function gptvq(bits: number, { codebooks, ...changes }: Recipe = {}): Recipe {
  return { extends: 'gptvq', weights: { bits }, codebooks: { cost: 0.25, ...codebooks }, ...changes };
}

export const ABLATIONS: Record<string, Ablation> = {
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
    'E2M1 by min-max': {
      extends: 'fp4',
      transforms: { smoothing: 'none' },
      weights: { minifloat: 'standard' },
      scales: { rule: 'min-max' },
      activations: { minifloat: 'standard', rule: 'min-max' },
    },
    search: { extends: 'fp4', transforms: { smoothing: 'none' } },
    'search, shifts up to 2^(e-1)': { extends: 'fp4', transforms: { maxShift: 'half' } },
    'search, shifts up to 2^e - 1': { extends: 'fp4', transforms: { maxShift: 'full' } },
  },
  'dual-precision': { ...dpq(false), ...dpq(true) },
  'two-bits': {
    'gptq, groups of 64': { extends: 'gptq', weights: { bits: 2, groupSize: 64 } },
    'gptvq, 1 dimension': gptvq(2, { codebooks: { dimensions: 1 } }),
    'gptvq, 2 dimensions': gptvq(2),
    'gptvq, 4 dimensions': gptvq(2, { codebooks: { dimensions: 4 } }),
    'gptvq, 2 dimensions, no update': gptvq(2, { afterwards: { codebookUpdate: 0 } }),
    'gptvq, 2 dimensions, no rotation': gptvq(2, { transforms: { hadamard: false } }),
    'pvq, groups of 128': { extends: 'pvq', weights: { bits: 2.125 } },
  },
  'three-bits': {
    'gptq, groups of 64': { extends: 'gptq', weights: { bits: 3, groupSize: 64 } },
    'gptvq, 2 dimensions': gptvq(3),
    ...Object.fromEntries(
      ([2, 4, 16] as const).map((gainBits) => [
        `pvq, groups of 16, ${gainBits}-bit gains`,
        { extends: 'pvq', weights: { groupSize: 16, gainBits } },
      ]),
    ),
  },
};
