import type { LayerOverride, LayerSettings } from './recipe-schema.js';

/** A recipe with nothing left to inherit. The settings at the top are those of the blocks. */
export interface ResolvedRecipe extends LayerSettings {
  version: 1;
  head: LayerSettings;
  embedding: LayerSettings;
  positions: LayerSettings;
  overrides: LayerOverride[];
  kvCache: { format: 'float16' | 'float32' };
}

const rtn: LayerSettings = {
  transforms: { smoothing: 'none', percentile: 99.5, alpha: 0.25, hadamard: false },
  weights: { format: 'integer', bits: 4, groupSize: 128, symmetric: false },
  scales: { rule: 'min-max' },
  rounding: { method: 'nearest', order: 'group-aware', damping: 0.01 },
  activations: { format: 'float', bits: 8, scale: 'per-token' },
};

const gptq: LayerSettings = { ...rtn, rounding: { ...rtn.rounding, method: 'error-feedback' } };

const dgq: LayerSettings = {
  ...rtn,
  transforms: { ...rtn.transforms, smoothing: 'percentile' },
  weights: { ...rtn.weights, format: 'dual-grained' },
  scales: { rule: 'output-error' },
  activations: { ...rtn.activations, format: 'integer' },
};

const best: LayerSettings = {
  transforms: { ...rtn.transforms, smoothing: 'power', hadamard: true },
  weights: { ...dgq.weights, groupSize: 64 },
  scales: { rule: 'grid-search' },
  // Ten times GPTQ's damping measures better on text that calibration did not see.
  rounding: { ...gptq.rounding, damping: 0.1 },
  activations: dgq.activations,
};

function withBits(settings: LayerSettings, bits: LayerSettings['weights']['bits']): LayerSettings {
  return { ...settings, weights: { ...settings.weights, bits } };
}

/** A table that is only looked up has no input to calibrate on or to quantize. */
const table: LayerSettings = {
  ...best,
  transforms: { ...best.transforms, smoothing: 'none' },
  rounding: rtn.rounding,
  activations: rtn.activations,
};

function preset(blocks: LayerSettings, head: LayerSettings): ResolvedRecipe {
  return {
    version: 1,
    ...blocks,
    head,
    embedding: withBits(table, 5),
    positions: withBits(table, 8),
    overrides: [],
    kvCache: { format: 'float16' },
  };
}

/** The papers leave the head in floats. Their presets share this one, so they differ only in the blocks. */
const plainHead: LayerSettings = withBits(rtn, 8);

export const PRESETS: ReadonlyMap<string, ResolvedRecipe> = new Map([
  ['default', preset(best, withBits(best, 6))],
  ['rtn', preset(rtn, plainHead)],
  ['gptq', preset(gptq, plainHead)],
  ['dgq', preset(dgq, plainHead)],
]);
