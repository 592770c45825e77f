// How far a quantized tiny model should be from its float model. To first order, rounding a layer's weights or its
// inputs acts as independent noise of the same power on its weights. So float models with such noise are the reference.
import { load, tinyModel } from './models.js';
import { BEST_E2M1, expectWithin, presetNoise, rangeNoise, symmetricNoise } from './noise.js';
import { gaussian, relativeError } from './numbers.js';
import { TINY_PROMPT } from './tiny-models.js';

/** The noise of each kind of matrix, as in noise.ts. `cache` falls on the keys' and values' projections. */
export interface ModelNoise {
  layers(width: number): number;
  embedding: number;
  head: number;
  cache?: number;
}

const DRAWS = 3;

/**
 * Draws of the noise differ by about a tenth. Calibration fits the rounding to the inputs, which independent noise
 * does not, so it is allowed to remove three quarters of the power.
 */
const BAND = [0.5, 1.2];

async function logitsOf(folder: string, options = {}) {
  return (await load(folder, { threads: 1, ...options })).logits(TINY_PROMPT);
}

export async function logitError(folder: string, reference: string) {
  return relativeError(await logitsOf(folder), await logitsOf(reference));
}

/** A preset's own, or with `bits: 8`, where the range of a row or a group decides. */
export function modelNoise(preset: string, bits?: 8): ModelNoise {
  const eight = (width: number) =>
    ['rtn', 'gptq'].includes(preset) ? rangeNoise(8, Math.min(width, 128)) : symmetricNoise(127, width);
  return {
    layers(width) {
      const { weights, inputs } = presetNoise(preset, width);
      return (bits ? eight(width) : weights) + inputs;
    },
    embedding: bits ? eight(64) : preset === 'fp4' ? BEST_E2M1 : rangeNoise(5, 64),
    head: rangeNoise(bits ?? (preset === 'default' ? 6 : 8), 64),
    cache: preset === 'gbs' ? rangeNoise(4, 16) : 0,
  };
}

function noiseOn(name: string, shape: number[], { layers, embedding, head, cache = 0 }: ModelNoise) {
  if (name.includes('lm_head')) return head;
  if (name.includes('embed_tokens')) return embedding;
  // GPT-2's table is its head too, its positions have 8 bits, and its matrices are transposed.
  if (name.includes('wte')) return head;
  if (name.includes('wpe')) return 0;
  return layers(shape[name.includes('.c_') ? 0 : 1]) + (/[kv]_proj|c_attn/.test(name) ? cache : 0);
}

const drawn = new Map<string, Float32Array>();
const exactLogits = new Map<string, Float32Array>();

function unitNoise(length: number, seed: number) {
  const key = `${length} ${seed}`;
  if (!drawn.has(key)) drawn.set(key, gaussian(1, length, seed).data);
  return drawn.get(key)!;
}

/** `folder` holds the tiny model `name`, quantized. Returns the relative error of its logits. */
export async function expectPredictedError(folder: string, name: string, noise: ModelNoise, options = {}) {
  if (!exactLogits.has(name)) exactLogits.set(name, await logitsOf(tinyModel(name)));
  const exact = exactLogits.get(name)!;
  let squares = 0;
  for (let draw = 0; draw < DRAWS; draw++) {
    let seed = 1000 * draw;
    const edit = (tensors) => {
      for (const [tensor, { shape, data }] of tensors) {
        if (shape.length !== 2) continue;
        const power = data.reduce((sum, value) => sum + value * value, 0) / data.length;
        const deviation = Math.sqrt(power * noiseOn(tensor, shape, noise));
        unitNoise(data.length, ++seed).forEach((value, at) => (data[at] += deviation * value));
      }
    };
    squares += relativeError(await logitsOf(tinyModel(name, {}, { edit })), exact) ** 2;
  }
  const error = relativeError(await logitsOf(folder, options), exact);
  expectWithin(error, Math.sqrt(squares / DRAWS), BAND);
  return error;
}
