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
};
