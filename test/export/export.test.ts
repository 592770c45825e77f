// What needs no other tool. test/consumers loads the same exports with their real consumers.
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { exportModel, inspect } from '../../ts/index.js';
import { EXPORTED_RECIPES, exported, WEIGHTS_ONLY } from '../support/exports.js';
import { expectFailure } from '../support/failure.js';
import { load, newOutput, quantizeTiny, tinyModel } from '../support/models.js';
import { relativeError } from '../support/numbers.js';
import { tempFolder } from '../support/temp.js';
import { TINY_ENCODERS, writeTinyEncoder } from '../support/tiny-encoders.js';
import { TINY_PROMPT } from '../support/tiny-models.js';

const WHOLE_BLOCKS = { intermediate_size: 96 };

async function quantized(name: string, recipe, config = {}) {
  return (await quantizeTiny(tinyModel(name, config), { recipe, samples: 1, seqLen: 32 })).output;
}

describe('safetensors', () => {
  it.each(EXPORTED_RECIPES)('of %s under %j is a float model with the same logits', async (name, recipe) => {
    const model = await quantized(name, { ...recipe, ...WEIGHTS_ONLY });
    const { output, bytes, warnings } = await exported(model, 'safetensors');
    expect([await inspect(output), warnings]).toMatchObject([{ bytes, recipe: null }, []]);
    const [actual, expected] = await Promise.all(
      [output, model].map(async (folder) => (await load(folder, { kvCache: 'float32' })).logits(TINY_PROMPT)),
    );
    expect(relativeError(actual, expected)).toBeLessThan(1e-4);
  });

  it('expands a table that takes several pieces', async () => {
    const model = await quantized('llama-tied', 'rtn', { vocab_size: 70_001 });
    const { output } = await exported(model, 'safetensors');
    const [actual, expected] = await Promise.all(
      [output, model].map(async (folder) => (await load(folder, { kvCache: 'float32' })).logits([70_000, 1])),
    );
    expect(relativeError(actual, expected)).toBeLessThan(1e-4);
  });

  it('keeps how an encoder pools', async () => {
    const source = writeTinyEncoder(tempFolder(), Object.values(TINY_ENCODERS)[0]);
    const { output: model } = await quantizeTiny(source, { recipe: 'gptq', seqLen: 16 });
    const folders = [(await exported(model, 'safetensors')).output, model];
    const [[actual], [expected]] = await Promise.all(
      folders.map(async (folder) => (await load(folder, { kvCache: 'float32' })).embed(['a fox'])),
    );
    expect(relativeError(actual, expected)).toBeLessThan(1e-4);
    await expectFailure(exported(model, 'compressed-tensors'), 'UNSUPPORTED_MODEL', 'safetensors');
    await expectFailure(exported(model, 'gguf'), 'UNSUPPORTED_MODEL', 'rounded again');
  });

  it('says what it leaves out', async () => {
    const { warnings } = await exported(
      await quantized('llama', { kvCache: { format: 'int4' } }),
      'safetensors',
    );
    expect(warnings).toEqual([expect.stringContaining('activations'), expect.stringContaining('int4')]);
  });
});

it.each([
  ['gguf', 'llama', 'default', {}, 'rounded again', 'q4_k'],
  ['gguf', 'llama', 'q4_0', {}, '172 inputs', 'floats'],
  ['gguf', 'gpt2', { extends: 'q4_0', transforms: { hadamard: true } }, {}, 'transforms its input', 'q4_k'],
  ['gguf', 'gpt2', { extends: 'q4_0', activations: { format: 'integer' } }, {}, 'rounds its input', 'q4_k'],
  ['gguf', 'gpt2', { extends: 'q4_0', rotation: { heads: true } }, {}, 'rotated', 'q4_k'],
  ['gguf', 'gpt2-relu', 'q4_0', {}, 'activation function', 'safetensors'],
  ['gguf', 'gpt2-unscaled', 'q4_0', {}, 'scale of attention', 'safetensors'],
  [
    'gguf',
    'qwen2',
    'q8_0',
    { ...WHOLE_BLOCKS, rope_scaling: { type: 'yarn', factor: 2, beta_fast: 8 } },
    'rotary',
    'safetensors',
  ],
  ['compressed-tensors', 'llama', 'q4_0', {}, 'rounded again', 'w4a16'],
  ['compressed-tensors', 'llama', { extends: 'rtn', weights: { bits: 3 } }, {}, '3-bit', 'w4a16'],
  ['compressed-tensors', 'llama', 'optimal-scale', {}, 'rounds its input', 'w4a16'],
  [
    'compressed-tensors',
    'llama',
    { extends: 'rtn', weights: { bits: 8 } },
    {},
    'asymmetric 8-bit',
    '"symmetric": true',
  ],
  ['compressed-tensors', 'gpt2', 'w4a16', {}, 'Conv1D', 'gguf'],
  ['safetensors', 'gpt2', { rotation: { stream: true } }, {}, 'LayerNorm', '"stream": false'],
  ['safetensors', 'llama', { rotation: { stream: true, expansion: 4 } }, {}, 'widened', '"expansion": 0'],
  ['safetensors', 'mistral', 'optimal-scale', {}, 'no bias', '"correction": "none"'],
])('%s refuses %s under %j with the reason and a remedy', async (format, name, recipe, config, ...parts) => {
  const output = newOutput();
  await expectFailure(
    exported(await quantized(name, recipe, config), format, { output }),
    'UNSUPPORTED_MODEL',
    ...parts,
  );
  expect(readdirSync(dirname(output))).toEqual([]);
});

describe('gguf', () => {
  it('refuses a tokenizer that is missing or that llama.cpp would split otherwise', async () => {
    const model = tinyModel('gpt2');
    const path = join(model, 'tokenizer.json');
    writeFileSync(
      path,
      readFileSync(path, 'utf8').replace('"add_prefix_space":false', '"add_prefix_space":true'),
    );
    await expectFailure(exported(model, 'gguf'), 'UNSUPPORTED_MODEL', 'tokenizer');
    rmSync(path);
    await expectFailure(exported(model, 'gguf'), 'NOT_FOUND', 'tokenizer.json');
  });

  it('overwrites nothing, and leaves nothing when cancelled', async () => {
    const model = tinyModel('gpt2');
    const { output, bytes } = await exported(model, 'gguf');
    await expectFailure(exported(model, 'gguf', { output }), 'OUTPUT_EXISTS', 'a new file');
    expect([statSync(output).size, readdirSync(dirname(output))]).toEqual([bytes, ['out']]);
    rmSync(output);
    const controller = new AbortController();
    const onProgress = ({ done }) => done > 0 && controller.abort(new Error('enough'));
    await expect(exported(model, 'gguf', { output, onProgress, signal: controller.signal })).rejects.toThrow(
      'enough',
    );
    expect(readdirSync(dirname(output))).toEqual([]);
    mkdirSync(output);
    await expectFailure(exported(model, 'gguf', { output }), 'OUTPUT_EXISTS', 'is a folder');
  });
});

it('names the formats when given another', async () => {
  const output = newOutput();
  await expectFailure(
    exportModel({ model: tinyModel('gpt2'), output, format: 'ggml' as any }),
    'INVALID_ARGUMENT',
    'gguf',
  );
  expect(existsSync(output)).toBe(false);
});
