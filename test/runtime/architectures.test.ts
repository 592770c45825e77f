import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { inspect } from '../../ts/index.js';
import expected from '../fixtures/tiny-logits.json';
import { describeOnEachIsa } from '../support/engines.js';
import { expectFailure } from '../support/failure.js';
import { load, quantizeTiny, tinyModel } from '../support/models.js';
import { largestGap, rangeOf } from '../support/numbers.js';
import { TINY_MODELS, TINY_PROMPT } from '../support/tiny-models.js';

function editConfig(folder: string, edit) {
  const config = JSON.parse(readFileSync(join(folder, 'config.json'), 'utf8'));
  edit(config);
  writeFileSync(join(folder, 'config.json'), JSON.stringify(config));
  return folder;
}

describeOnEachIsa('float models', () => {
  it.each(Object.keys(TINY_MODELS))("%s gives transformers' logits", async (name) => {
    const logits = await (await load(tinyModel(name))).logits(TINY_PROMPT);
    const rows = expected[name].positions.flatMap((position) => [
      ...logits.subarray(position * 263, (position + 1) * 263),
    ]);
    expect(
      largestGap(rows, expected[name].logits.flat()) / rangeOf(expected[name].logits.flat()),
    ).toBeLessThan(1e-4);
  });
});

describe('a checkpoint', () => {
  it('may keep a tied pair under the name of the head', async () => {
    const rename = (tensors) =>
      tensors
        .set('lm_head.weight', tensors.get('model.embed_tokens.weight'))
        .delete('model.embed_tokens.weight');
    const [renamed, plain] = [
      await load(tinyModel('llama-tied', {}, { edit: rename })),
      await load(tinyModel('llama-tied')),
    ];
    expect(await renamed.logits([1, 2])).toEqual(await plain.logits([1, 2]));
  });

  it.each([
    ['llama', { model_type: 'mamba' }, 'UNSUPPORTED_MODEL', 'mamba'],
    ['llama', { model_type: 'constructor' }, 'UNSUPPORTED_MODEL', 'constructor'],
    [
      'gpt2',
      { architectures: ['GPT2ForSequenceClassification'] },
      'UNSUPPORTED_MODEL',
      'SequenceClassification',
    ],
    ['llama', { hidden_act: 'mish' }, 'UNSUPPORTED_MODEL', 'mish'],
    ['gpt2', { activation_function: 'tanh' }, 'UNSUPPORTED_MODEL', 'tanh'],
    ['gpt2', { add_cross_attention: true }, 'UNSUPPORTED_MODEL', 'add_cross_attention'],
    ['llama', { rope_scaling: { rope_type: 'longrope' } }, 'UNSUPPORTED_MODEL', 'longrope'],
    ['llama', { rope_scaling: { type: 'dynamic', factor: 2 } }, 'UNSUPPORTED_MODEL', 'dynamic'],
    ['llama', { partial_rotary_factor: 0.5 }, 'UNSUPPORTED_MODEL', 'partial_rotary_factor'],
    [
      'qwen3',
      { layer_types: ['full_attention', 'linear_attention'] },
      'UNSUPPORTED_MODEL',
      'linear_attention',
    ],
    ['llama', { quantization_config: { quant_method: 'bitsandbytes' } }, 'UNSUPPORTED_MODEL', 'bitsandbytes'],
    ['llama', { quantization_config: { quant_method: 'awq' } }, 'INVALID_CHECKPOINT', 'AWQ'],
    [
      'llama',
      { quantization_config: { quant_method: 'lowbit', format_version: 99 } },
      'UNSUPPORTED_VERSION',
      'version 99',
    ],
    ['llama', { rope_scaling: { rope_type: 'llama3', factor: 8 } }, 'INVALID_CHECKPOINT', 'low_freq_factor'],
    ['llama', { hidden_size: '64' }, 'INVALID_CHECKPOINT', 'hidden_size'],
    ['llama', { num_key_value_heads: 3 }, 'INVALID_CHECKPOINT', '3 key heads'],
    ['llama', { num_hidden_layers: 3 }, 'INVALID_CHECKPOINT', 'model.layers.2'],
    ['llama', { intermediate_size: 170 }, 'INVALID_CHECKPOINT', '[170, 64]'],
    ['llama', { num_hidden_layers: 1e9 }, 'LIMIT_EXCEEDED', 'num_hidden_layers'],
    ['llama', { head_dim: 2048 }, 'LIMIT_EXCEEDED', '1024'],
    ['gpt2', { vocab_size: 2 ** 40 }, 'LIMIT_EXCEEDED', 'vocab_size'],
  ])('of %s with %j is refused by name', async (name, changes, code, cause) => {
    const folder = editConfig(tinyModel(name), (config) => Object.assign(config, changes));
    await expectFailure(load(folder), code, cause, folder);
  });

  it('is refused if its record of a packed layer does not fit its tensors', async () => {
    const { output } = await quantizeTiny(tinyModel('llama'), { recipe: 'rtn' });
    const edit = (changes) =>
      editConfig(output, (config) => Object.assign(config.quantization_config.layers.lm_head, changes));
    await expectFailure(inspect(edit({ bits: 4 })), 'INVALID_CHECKPOINT', 'lm_head.codes');
    await expectFailure(inspect(edit({ bits: 8, groupSize: 33 })), 'INVALID_CHECKPOINT', 'group size');
    await expectFailure(inspect(edit({ groupSize: 64, format: 'lattice' })), 'INVALID_CHECKPOINT', 'lattice');
  });
});
