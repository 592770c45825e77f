import type { CacheFormat } from '../formats/cache.js';
import { type FormatName, FORMATS } from '../formats/table.js';
import type { RotationSettings } from '../transforms/rotation.js';
import type {
  Allocation,
  CalibrationMode,
  LayerChanges,
  LayerOverride,
  LayerSettings,
  OperandSettings,
  SearchSettings,
} from './schema.js';

/** A recipe with nothing left to inherit. The settings at the top are those of the decoder layers. */
export interface ResolvedRecipe extends LayerSettings {
  version: 1;
  head: LayerSettings;
  embedding: LayerSettings;
  positions: LayerSettings;
  overrides: LayerOverride[];
  attention: OperandSettings;
  calibration: { mode: CalibrationMode };
  sampleFactor: number;
  kvCache: { format: CacheFormat };
  rotation: RotationSettings;
  clipSearch: SearchSettings;
  sameBits: boolean;
  extraBit: boolean;
  allocation: Allocation;
}

const unrounded: OperandSettings = { format: 'float', bits: 8, minifloat: 'standard' };

const rtn: LayerSettings = {
  transforms: {
    smoothing: 'none',
    percentile: 99.5,
    alpha: 0.25,
    maxShift: 'half',
    hadamard: false,
    hadamardOrder: 'overlapping',
  },
  weights: {
    format: 'integer',
    bits: 4,
    groupSize: 128,
    symmetric: false,
    minifloat: 'standard',
    levels: 'uniform',
    gainBits: 16,
    split: 'halved',
  },
  codebooks: { dimensions: 2, cost: 0.125, rank: 'full', seeding: 'mahalanobis', iterations: 50 },
  scales: { rule: 'min-max', clipping: 'exact', powerOfTwo: false, metric: 'squared-error' },
  rounding: { method: 'nearest', order: 'group-aware', damping: 0.01, seesMinifloat: true },
  activations: { ...unrounded, scale: 'per-token', rule: 'min-max', clip: 1, groupSize: 128 },
  afterwards: { correction: 'none', codebookUpdate: 0 },
};

const withFeedback: LayerSettings = { ...rtn, rounding: { ...rtn.rounding, method: 'error-feedback' } };

/** In the order that other tools run it in, which has the least error in each layer. */
const gptq: LayerSettings = { ...rtn, rounding: { ...withFeedback.rounding, order: 'activation' } };

const dgq: LayerSettings = {
  ...rtn,
  transforms: { ...rtn.transforms, smoothing: 'percentile' },
  weights: { ...rtn.weights, format: 'dual-grained' },
  scales: { ...rtn.scales, rule: 'output-error' },
  activations: { ...rtn.activations, format: 'integer' },
};

const optimalScale: LayerSettings = {
  ...rtn,
  scales: { ...rtn.scales, rule: 'optimal' },
  activations: { ...dgq.activations, scale: 'static', rule: 'optimal' },
  afterwards: { ...rtn.afterwards, correction: 'channel' },
};

const statqat: LayerSettings = {
  ...rtn,
  weights: { ...rtn.weights, format: 'levels', groupSize: 'row' },
  scales: { ...rtn.scales, rule: 'iterative' },
};

/** The paper does not rotate, and its static scale cannot hold both a massive token and the others. */
const fp4: LayerSettings = {
  ...rtn,
  transforms: { ...rtn.transforms, smoothing: 'power-of-two', hadamard: true },
  weights: { ...rtn.weights, format: 'minifloat', groupSize: 'row', symmetric: true, minifloat: 'search' },
  scales: dgq.scales,
  activations: { ...rtn.activations, format: 'minifloat', bits: 4 },
};

const fp4Table: LayerSettings = {
  ...rtn,
  weights: { ...fp4.weights, minifloat: 'standard' },
  scales: optimalScale.scales,
};

const dpq: LayerSettings = {
  ...withFeedback,
  weights: { ...rtn.weights, format: 'dual-precision' },
  scales: { ...rtn.scales, rule: 'grid-search', powerOfTwo: true },
  activations: { ...rtn.activations, format: 'minifloat', scale: 'static' },
};

const gptvq: LayerSettings = {
  ...withFeedback,
  // The paper has no rotation. A codebook of few entries cannot also cover outliers, so it pays well here.
  transforms: { ...rtn.transforms, hadamard: true },
  weights: { ...rtn.weights, format: 'codebook', bits: 3, groupSize: 'row' },
  activations: dgq.activations,
  afterwards: { ...rtn.afterwards, codebookUpdate: 8 },
};

const pvq: LayerSettings = {
  ...withFeedback,
  transforms: { ...rtn.transforms, hadamard: true },
  weights: { ...rtn.weights, format: 'pyramid', bits: 3 },
  activations: dgq.activations,
};

const gbs: LayerSettings = {
  ...withFeedback,
  transforms: { ...rtn.transforms, smoothing: 'power', hadamard: true },
  weights: { ...rtn.weights, groupSize: 'row', symmetric: true },
  scales: { ...rtn.scales, rule: 'grid-search' },
  rounding: { ...withFeedback.rounding, damping: 0.1 },
  // The best ratio for Gaussian rows, which the search has to beat.
  activations: { ...dgq.activations, bits: 4, clip: 0.75 },
};

const zipper: LayerSettings = {
  ...rtn,
  transforms: { ...rtn.transforms, smoothing: 'migration', alpha: 'search' },
  weights: { ...gbs.weights, format: 'bit-split', split: 'exact' },
  activations: { ...dgq.activations, bits: 4, scale: 'per-group', groupSize: 64 },
};

const grouped: LayerSettings = {
  ...rtn,
  transforms: { ...rtn.transforms, smoothing: 'power', hadamard: true },
  weights: { ...dgq.weights, groupSize: 64 },
  scales: { ...rtn.scales, rule: 'grid-search' },
  // Ten times GPTQ's damping measures better on text that calibration did not see.
  rounding: { ...withFeedback.rounding, damping: 0.1 },
  activations: dgq.activations,
};

const trellis: LayerSettings = {
  ...grouped,
  weights: { ...grouped.weights, format: 'trellis', groupSize: 'row', symmetric: true },
  scales: { ...grouped.scales, rule: 'analytic' },
  rounding: { ...grouped.rounding, order: 'natural' },
};

/** What a layer takes in place of a trellis's own settings, once it is no trellis. */
export const OFF_TRELLIS: LayerChanges = {
  weights: { format: grouped.weights.format, groupSize: grouped.weights.groupSize, symmetric: false },
  scales: { rule: grouped.scales.rule },
  rounding: { order: grouped.rounding.order },
};

function withBits(settings: LayerSettings, bits: LayerSettings['weights']['bits']): LayerSettings {
  return { ...settings, weights: { ...settings.weights, bits } };
}

/** A table that is only looked up has no input to calibrate on or to quantize. */
const table: LayerSettings = {
  ...grouped,
  transforms: { ...grouped.transforms, smoothing: 'none' },
  rounding: rtn.rounding,
  activations: rtn.activations,
};

function preset(decoderLayers: LayerSettings, head: LayerSettings): ResolvedRecipe {
  return {
    version: 1,
    ...decoderLayers,
    head,
    embedding: withBits(table, 5),
    positions: withBits(table, 8),
    overrides: [],
    attention: unrounded,
    calibration: { mode: 'sequential' },
    kvCache: { format: 'float16' },
    rotation: { stream: false, heads: false, expansion: 0 },
    clipSearch: { method: 'none', metric: 'perplexity', tokens: 2048, tolerance: 0.1 },
    sameBits: false,
    extraBit: false,
    allocation: 'fixed',
    sampleFactor: 1,
  };
}

/** The papers leave the head in floats. Their presets share this one, so they differ only in the decoder layers. */
const plainHead: LayerSettings = withBits(rtn, 8);

/** As good, on the integer kernels: a clipping search runs the head hundreds of times. */
const quickHead: LayerSettings = { ...withBits(grouped, 8), scales: rtn.scales, rounding: rtn.rounding };

const rotated: ResolvedRecipe = {
  ...preset(gbs, quickHead),
  calibration: { mode: 'parallel' },
  kvCache: { format: 'int4' },
  // Folding the norms into a rotated stream, as the paper does, ruins GPT-2.
  rotation: { stream: false, heads: true, expansion: 0 },
  sameBits: true,
};

const unpacked: LayerSettings = { ...rtn, weights: { ...rtn.weights, format: 'float' } };

/** Without transforms and rounded activations, which other runtimes do not know. */
const portable: LayerSettings = { ...withFeedback, scales: grouped.scales, rounding: grouped.rounding };

function ggufLayer(format: FormatName, rounding = portable.rounding): LayerSettings {
  return { ...portable, weights: { ...portable.weights, format, ...FORMATS[format].fixed }, rounding };
}

/** Each table has the type that llama.cpp's own quantizer gives it. */
function ggufPreset(type: FormatName, head: FormatName): ResolvedRecipe {
  const activations = { ...portable.activations, format: 'per-block' } as const;
  return {
    ...preset({ ...ggufLayer(type), activations }, { ...ggufLayer(head), activations }),
    embedding: ggufLayer(type, rtn.rounding),
    positions: unpacked,
  };
}

const corrected: ResolvedRecipe = {
  ...preset(trellis, withBits(grouped, 6)),
  calibration: { mode: 'corrective' },
};

const best: ResolvedRecipe = {
  ...corrected,
  rounding: { ...corrected.rounding, twoSided: true },
  sampleFactor: 2,
  extraBit: true,
  allocation: 'measured',
};

/** After the rotation, even levels in short groups round best. docs/papers.md has the other candidates. */
const w4a4: ResolvedRecipe = {
  ...corrected,
  activations: { ...corrected.activations, bits: 4, scale: 'per-group', groupSize: 16 },
  extraBit: true,
};

export const PRESETS: ReadonlyMap<string, ResolvedRecipe> = new Map([
  ['default', { ...corrected, extraBit: true }],
  ['best', best],
  ['trellis', corrected],
  ['w4a4', w4a4],
  ['rtn', preset(rtn, plainHead)],
  ['gptq', { ...preset(gptq, plainHead), calibration: { mode: 'stepwise' } }],
  ['dgq', preset(dgq, plainHead)],
  ['dpq', preset(dpq, plainHead)],
  ['fp4', { ...preset(fp4, plainHead), embedding: fp4Table, calibration: { mode: 'parallel' } }],
  ['optimal-scale', preset(optimalScale, plainHead)],
  ['statqat', preset(statqat, plainHead)],
  ['gptvq', preset(gptvq, plainHead)],
  ['pvq', preset(pvq, plainHead)],
  ['gbs', { ...rotated, clipSearch: { ...rotated.clipSearch, method: 'gradual', heldOut: true } }],
  ['zipper', { ...preset(zipper, quickHead), calibration: { mode: 'parallel' } }],
  ['q4_0', ggufPreset('q4_0', 'q6_k')],
  ['q4_k', ggufPreset('q4_k', 'q6_k')],
  ['q8_0', ggufPreset('q8_0', 'q8_0')],
  ['w4a16', { ...preset(portable, unpacked), embedding: unpacked, positions: unpacked }],
]);
