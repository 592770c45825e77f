import { AS_PUBLISHED } from '../../bench/ablations.js';
import { exportModel } from '../../ts/index.js';
import { newOutput } from './models.js';

const FLOAT_INPUT = { activations: { format: 'float' } };

/** Changes a recipe so that a float checkpoint can compute the same. */
export const WEIGHTS_ONLY = { ...FLOAT_INPUT, head: FLOAT_INPUT, kvCache: { format: 'float32' } };

const UNSEARCHED = { extends: 'gbs', clipSearch: { method: 'none' }, rotation: { stream: true } };

/** Between them: every format, transform and correction. */
export const EXPORTED_RECIPES: [string, object][] = [
  ['gpt2-prefixed', { extends: 'default' }],
  ['llama-bf16', { extends: 'default', transforms: { hadamardOrder: 'largest' } }],
  ['qwen2', { extends: 'dpq' }],
  ['gpt2', AS_PUBLISHED.fp4],
  ['llama', { extends: 'optimal-scale' }],
  ['mistral', { extends: 'statqat' }],
  ['qwen3', { extends: 'gptvq' }],
  ['llama-tied', { extends: 'pvq' }],
  ['gpt2', { extends: 'zipper' }],
  ['llama-biases', UNSEARCHED],
  ['qwen3', UNSEARCHED],
  ['gpt2', { ...UNSEARCHED, rotation: { stream: false } }],
  ['gpt2', { extends: 'q4_0' }],
];

export function exported(model: string, format: any, options = {}) {
  return exportModel({ model, output: newOutput(), format, threads: 1, ...options });
}
