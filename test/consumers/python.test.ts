// Exports, loaded by transformers, compressed-tensors and the gguf package.
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, it } from 'vitest';
import { pythonEnv } from '../../scripts/python-env.js';
import { readHeader } from '../../ts/io/safetensors.js';
import { Checkpoint } from '../../ts/io/checkpoint.js';
import { readAll } from '../io/folders.js';
import { EXPORTED_RECIPES, exported, WEIGHTS_ONLY } from '../support/exports.js';
import { load, quantizeTiny, tinyModel } from '../support/models.js';
import { largestGap, relativeError } from '../support/numbers.js';
import { LAYOUTS, writeLayout } from '../support/saved-layouts.js';
import { tempFolder } from '../support/temp.js';
import { TINY_PROMPT } from '../support/tiny-models.js';

const PACKAGES = [
  'torch==2.16.0',
  'transformers==5.27.1',
  'compressed-tensors==0.21.0',
  'accelerate==1.16.0',
  'gguf==0.19.0',
];

/** Of the logits' norm: both sides multiply the same weights in FP32. */
const BOUND = 1e-4;

const WIDE = { hidden_size: 256, intermediate_size: 384, num_hidden_layers: 1 };
const MIXED = [
  { layers: '*.o_proj', weights: { bits: 8, groupSize: 32 } },
  { layers: '*.down_proj', weights: { format: 'float' } },
];

const FUSED = [
  { layers: '*.k_proj', weights: { bits: 8, groupSize: 32, symmetric: true } },
  { layers: '*.up_proj', weights: { groupSize: 64, symmetric: true } },
];

const CASES: any[] = [
  ...EXPORTED_RECIPES.map(([name, recipe]) => ['safetensors', name, { ...recipe, ...WEIGHTS_ONLY }, {}]),
  ...['mixtral-fused', 'qwen3-moe', 'gpt-oss-mxfp4', 'qwen3.5-moe-multimodal', 'gemma4', 'gemma4-moe'].map(
    (name) => ['safetensors', name, WEIGHTS_ONLY, {}],
  ),
  ['safetensors', 'qwen3.5', { ...WEIGHTS_ONLY, rotation: { stream: true } }, {}],
  ...['phi3', 'gemma3', 'gemma4', 'qwen3.5'].map((name) => ['compressed-tensors', name, 'w4a16', {}]),
  ['compressed-tensors', 'llama-bf16', 'w4a16', WIDE],
  ['compressed-tensors', 'qwen3', { extends: 'w4a16', weights: { symmetric: true } }, WIDE],
  ['compressed-tensors', 'llama', { extends: 'w4a16', overrides: FUSED }, WIDE],
  ['compressed-tensors', 'llama', { extends: 'w4a16', weights: { bits: 8 } }, WIDE],
  ['compressed-tensors', 'llama-tied', 'gptq', {}],
  ['compressed-tensors', 'qwen2', { extends: 'rtn', overrides: MIXED }, { intermediate_size: 171 }],
];
const BLOCK_CASES = ['q4_0', 'q4_k', 'q8_0'];

const made = new Map<unknown, { model: string; output: string }>();

function floatsOf(bytes: Uint8Array) {
  return new Float32Array(Uint8Array.from(bytes).buffer);
}

// Python starts once for all of them.
beforeAll(async () => {
  const make = async (key, format, name, recipe, config) => {
    const source = name in LAYOUTS ? writeLayout(tempFolder(), name) : tinyModel(name, config);
    const { output: model } = await quantizeTiny(source, { recipe, samples: 2 });
    made.set(key, { model, output: (await exported(model, format)).output });
  };
  for (const [index, [format, name, recipe, config]] of CASES.entries())
    await make(index, format, name, recipe, config);
  for (const recipe of BLOCK_CASES)
    await make(recipe, 'gguf', 'qwen2', recipe, { ...WIDE, intermediate_size: 768 });
  const input = JSON.stringify([...made.values()].map(({ output }) => [output, TINY_PROMPT]));
  execFileSync(
    join(pythonEnv('consumers', ...PACKAGES), 'python'),
    [join(import.meta.dirname, 'consume.py')],
    { input, stdio: 'pipe' },
  );
});

it.each(CASES.map((own, index) => [...own, index]))('%s of %s under %j gives our logits', async (...own) => {
  const { model, output } = made.get(own.at(-1))!;
  const expected = await (await load(model, { kvCache: 'float32' })).logits(TINY_PROMPT);
  expect(relativeError(floatsOf(readFileSync(`${output}.seen`)), expected)).toBeLessThan(BOUND);
});

it.each(BLOCK_CASES)('the GGUF blocks of %s expand to exactly our weights', async (recipe) => {
  const { model, output } = made.get(recipe)!;
  const ours = await Checkpoint.open((await exported(model, 'safetensors')).output);
  const [file, { tensors }] = [readFileSync(`${output}.seen`), await readHeader(`${output}.seen`)];
  const names = {
    'blk.0.ffn_down': 'model.layers.0.mlp.down_proj',
    token_embd: 'model.embed_tokens',
    output: 'lm_head',
  };
  for (const [theirs, own] of Object.entries(names)) {
    const { position, bytes } = tensors.find(({ name }) => name === `${theirs}.weight`)!;
    const expected = floatsOf(await readAll(ours, `${own}.weight`));
    expect(largestGap(floatsOf(file.subarray(position, position + bytes)), expected)).toBe(0);
  }
});
