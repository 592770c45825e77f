// GPTQ, AWQ and compressed-tensors checkpoints. test/consumers loads those that llmcompressor itself wrote.
import { expect, it } from 'vitest';
import { exportModel, inspect, loadModel } from '../../ts/index.js';
import { openModel } from '../../ts/models/open.js';
import { withEngine } from '../../ts/native/engine.js';
import type { Matrix } from '../../ts/native/memory.js';
import { wholeGraph } from '../../ts/runtime/graph.js';
import { dequantize } from '../../ts/runtime/packed-matrix.js';
import { loadParameters } from '../../ts/runtime/parameters.js';
import expected from '../fixtures/foreign-weights.json';
import { scope } from '../support/engines.js';
import { exported } from '../support/exports.js';
import { expectFailure } from '../support/failure.js';
import { changeConfig, digestOf, type Grouped, groupedModel, groupedTensors } from '../support/foreign.js';
import { load, newOutput, quantizeTiny, tinyModel } from '../support/models.js';
import { largestGap, relativeError } from '../support/numbers.js';
import { TINY_PROMPT } from '../support/tiny-models.js';

/** Of the logits' norm, since each layer's input is rounded to 8 bits. */
const BOUND = 0.04;

const logitsOf = async (folder: string, options = {}) =>
  (await load(folder, { threads: 1, ...options })).logits(TINY_PROMPT);

it.each([
  ['gptq', 2],
  ['gptq', 3],
  ['gptq', 4],
  ['gptq', 8],
  ['awq', 4],
] as const)('the tests pack %s at %d bits as its own tool does', (method, bits) => {
  const { qweight, qzeros } = groupedTensors(64, 96, {
    method,
    bits,
    groupSize: 32,
    shuffled: method === 'gptq',
  }).stored;
  expect({ qweight: digestOf(qweight.data), qzeros: digestOf(qzeros.data) }).toEqual(
    expected[`${method} ${bits}`],
  );
});

const PER_TOKEN = { num_bits: 8, strategy: 'token', dynamic: true };

it.each<Grouped>([
  ...[2, 3, 4, 8].map((bits) => ({ method: 'gptq' as const, bits, groupSize: 32, shuffled: true })),
  { method: 'gptq', bits: 3, groupSize: 128 },
  { method: 'gptq_v2', bits: 4, groupSize: 96, dtype: 'BF16' },
  { method: 'gptq', bits: 4, groupSize: 64, shuffled: true },
  { method: 'awq', bits: 4, groupSize: 32 },
  { method: 'pack-quantized', bits: 4, groupSize: 32, shuffled: true, dtype: 'F32' },
  { method: 'pack-quantized', bits: 8, groupSize: 512, symmetric: true, dtype: 'BF16' },
  { method: 'int-quantized', bits: 8, groupSize: 512, symmetric: true, activations: PER_TOKEN },
  { method: 'int-quantized', bits: 8, groupSize: 32 },
])("%j has exactly the file's weights, and nearly the float model's logits", async (settings) => {
  const { folder, floatFolder, weights } = groupedModel(settings);
  const model = await openModel(folder);
  const { layers } = await withEngine({ threads: 1 }, (engine) =>
    loadParameters(engine, scope, model, wholeGraph(model.architecture).graph),
  );
  for (const [name, stored] of weights) {
    const layer = layers.get(name)!;
    const [channels, { columns }] = [(layer.input.channels as Matrix | undefined)?.read(), layer.weights];
    const inOrder = stored.map((weight, at) =>
      channels ? stored[at - (at % columns) + channels[at % columns]] : weight,
    );
    expect(largestGap(dequantize(layer).data, inOrder), name).toBe(0);
    expect([layer.input.integerInput, !layer.input.quantizer!.perSpan]).toEqual([
      true,
      !!settings.activations,
    ]);
  }
  expect(model.warnings).toEqual([]);
  expect(relativeError(await logitsOf(folder), await logitsOf(floatFolder))).toBeLessThan(BOUND);
});

it('follows a static scale of the inputs', async () => {
  const logitsWith = (scale: number) => {
    const activations = { num_bits: 8, strategy: 'tensor' };
    const { folder } = groupedModel(
      { method: 'int-quantized', bits: 8, groupSize: 512, symmetric: true, activations },
      (tensors) => {
        for (const name of [...tensors.keys()].filter((own) => own.endsWith('weight_scale')))
          tensors.set(name.replace('weight_', 'input_'), { shape: [1], data: Float32Array.of(scale) });
      },
    );
    return logitsOf(folder);
  };
  expect(relativeError(await logitsWith(1e-3), await logitsWith(0.1))).toBeGreaterThan(0.3);
  await expectFailure(logitsWith(0), 'INVALID_CHECKPOINT', 'input_scale', 'positive');
});

it.each([{}, { symmetric: true, bits: 8 }])('runs our own export under %j', async (weights) => {
  const source = tinyModel('llama', { hidden_size: 128, intermediate_size: 320, num_hidden_layers: 1 });
  const { output } = await quantizeTiny(source, { recipe: { extends: 'w4a16', weights }, samples: 2 });
  const theirs = (await exported(output, 'compressed-tensors')).output;
  expect(relativeError(await logitsOf(theirs), await logitsOf(output, { kvCache: 'float32' }))).toBeLessThan(
    BOUND,
  );
});

it('is inspected, and refused where a model is written', async () => {
  const { folder } = groupedModel({ method: 'awq', bits: 4, groupSize: 32 });
  const { layers, recipe } = await inspect(folder);
  expect([recipe, layers.find(({ role }) => role === 'block')]).toMatchObject([
    null,
    { format: 'awq', bits: 4, groupSize: 32 },
  ]);
  await expectFailure(quantizeTiny(folder), 'UNSUPPORTED_MODEL', 'AWQ', 'float checkpoint');
  await expectFailure(
    exportModel({ model: folder, output: newOutput(), format: 'gguf' }),
    'UNSUPPORTED_MODEL',
    'AWQ',
  );
});

const FLOATS = { config_groups: { all: { weights: { num_bits: 8, type: 'float' } } } };

it.each<[Grouped['method'], object, string]>([
  ['gptq', { checkpoint_format: 'marlin' }, 'checkpoint_format'],
  ['gptq', { bits: 5 }, 'bits'],
  ['awq', { version: 'gemv' }, 'version'],
  ['pack-quantized', FLOATS, 'type'],
  ['pack-quantized', { kv_cache_scheme: { num_bits: 8 } }, 'kv_cache_scheme'],
  ['pack-quantized', { transform_config: { config_groups: {} } }, 'transform_config'],
  ['pack-quantized', { sparsity_config: { format: 'sparse-24-bitmask' } }, 'sparsity_config'],
])('refuses %s with %j', async (method, changes, word) => {
  const { folder, config } = groupedModel({ method, bits: 4, groupSize: 32 });
  changeConfig(folder, { quantization_config: { ...config, ...changes } });
  await expectFailure(loadModel(folder), 'UNSUPPORTED_MODEL', word);
});

it('names a group size that it cannot run, a missing tensor and uneven groups', async () => {
  const settings = { method: 'gptq', bits: 4, groupSize: 32 } as const;
  const name = 'model.layers.0.mlp.up_proj';
  await expectFailure(
    loadModel(groupedModel({ ...settings, groupSize: 16 }).folder),
    'UNSUPPORTED_MODEL',
    'groups of 16',
  );
  const lacking = groupedModel(settings, (tensors) => tensors.delete(`${name}.qzeros`));
  await expectFailure(loadModel(lacking.folder), 'INVALID_CHECKPOINT', `${name}.qzeros`);
  const uneven = groupedModel(settings, (tensors) => (tensors.get(`${name}.g_idx`).data[0] = 2));
  await expectFailure(loadModel(uneven.folder), 'INVALID_CHECKPOINT', 'g_idx', '32 inputs in each group');
});
