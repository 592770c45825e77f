// Nothing in a checkpoint is passed over in silence.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { evaluate, inspect } from '../../ts/index.js';
import { Checkpoint } from '../../ts/io/checkpoint.js';
import { openModel } from '../../ts/models/open.js';
import fixture from '../fixtures/config-fields.json';
import { exported } from '../support/exports.js';
import { expectFailure } from '../support/failure.js';
import { FLOAT_RECIPE, load, quantizeTiny, SAMPLE_TEXT, tinyModel } from '../support/models.js';
import { relativeError } from '../support/numbers.js';
import { tempFolder } from '../support/temp.js';
import { modules, writeTinyEncoder } from '../support/tiny-encoders.js';

const encoder = (files = {}, config = {}) => writeTinyEncoder(tempFolder(), { files, config });
const warningsOf = async (folder: string) => (await inspect(folder)).warnings;

function editConfig(folder: string, edit: (config) => object) {
  const path = join(folder, 'config.json');
  writeFileSync(path, JSON.stringify(edit(JSON.parse(readFileSync(path, 'utf8')))));
  return folder;
}

function withTensors(name: string, config: object, make: (tensors) => object) {
  const edit = (tensors) =>
    Object.entries(make(tensors)).forEach(([key, tensor]) => tensors.set(key, tensor));
  return tinyModel(name, config, { edit });
}

/** The fixture has six digits. */
async function expectLastLogits(folder: string, expected: number[]) {
  const logits = await (await load(folder, { onWarning() {} })).logits(fixture.ids);
  expect(relativeError(logits.slice(-expected.length), expected)).toBeLessThan(2e-5);
}

describe('config.json', () => {
  it.each(Object.keys(fixture.defaults))(
    'may hold every field that transformers saves for %s',
    async (kind) => {
      const folder = kind === 'bert' ? encoder() : tinyModel(kind);
      const { layer_types: _, head_dim: _size, ...defaults } = fixture.defaults[kind];
      expect(await warningsOf(editConfig(folder, (own) => ({ ...defaults, ...own })))).toEqual([]);
    },
  );

  it.each(Object.entries(fixture.decoders))(
    "gives transformers' logits for %s",
    async (_, { model, changes, logits }) => {
      await expectLastLogits(tinyModel(model, changes), logits);
    },
  );

  it.each([
    ['llama', { is_causal: false }],
    ['qwen3', { per_layer_config: { 1: { sliding_window: 4 } } }],
    ['llama', { layer_types: ['full_attention', 'sliding_attention'] }],
    ['mistral', { attention_chunk_size: 8 }],
    ['gpt2', { pruned_heads: { 0: [1] } }],
    ['gpt2', { add_cross_attention: true }],
    ['llama', { transformers_weights: 'other.safetensors' }],
    ['llama', { auto_map: { AutoModel: 'own.TwoWayModel' }, architectures: ['TwoWayModel'] }],
  ])('of %s is refused for %j', async (name, changes) => {
    await expectFailure(inspect(tinyModel(name, changes)), 'UNSUPPORTED_MODEL', Object.keys(changes)[0]);
  });

  it.each([
    ['llama', { logit_gain: 2, embedding_gain: 3 }, '"logit_gain", "embedding_gain"'],
    ['llama', { sliding_window: 16 }, '"sliding_window"'],
    ['llama', { rope_scaling: { rope_type: 'linear', factor: 2, sections: [1] } }, '"sections"'],
    ['qwen2', { auto_map: { AutoModelForCausalLM: 'copy.Qwen2ForCausalLM' } }, 'auto_map'],
  ])('of %s with %j gives one warning', async (name, changes, cause) => {
    expect(await warningsOf(tinyModel(name, changes))).toEqual([expect.stringContaining(cause)]);
  });

  it('warns through every job', async () => {
    const model = tinyModel('gpt2', { logit_gain: 2 });
    const emitted = new Promise<Error>((resolve) => process.once('warning', resolve));
    const results = [
      await load(model),
      await quantizeTiny(model, { recipe: 'rtn' }),
      await exported(model, 'safetensors'),
      await evaluate({ model, reference: model, text: SAMPLE_TEXT, context: 8, windows: 1 }),
      { warnings: [(await emitted).message] },
    ];
    for (const { warnings } of results) expect(warnings).toEqual([expect.stringContaining('logit_gain')]);
  });

  it('still opens in a model that version 1 saved with a field that is now refused', async () => {
    const { files, ids, logits } = JSON.parse(
      readFileSync(join(import.meta.dirname, '../fixtures/saved-models/integer-v1.json'), 'utf8'),
    );
    const folder = tempFolder();
    for (const [name, content] of Object.entries<string>(files))
      writeFileSync(join(folder, name), content, 'base64');
    const model = await load(
      editConfig(folder, (own) => ({ ...own, is_causal: false, num_hidden_layers: 5 })),
      { onWarning() {} },
    );
    expect(model.warnings).toEqual([
      expect.stringContaining('is_causal'),
      expect.stringContaining('num_hidden_layers'),
    ]);
    expect(relativeError(await model.logits(ids), logits)).toBeLessThan(1e-4);
  });
});

describe('a stored tensor that the model does not use', () => {
  const vector = { shape: [2], data: new Float32Array(2) };

  it('is harmless if it is an old buffer, or a copy of a tied head', async () => {
    const buffers = withTensors('llama', {}, () => ({
      'model.layers.0.self_attn.rotary_emb.inv_freq': vector,
    }));
    expect([await warningsOf(buffers), await warningsOf(tinyModel('gpt2-prefixed'))]).toEqual([[], []]);
  });

  it('is named in a warning', async () => {
    const shallow = editConfig(tinyModel('llama'), (own) => ({ ...own, num_hidden_layers: 1 }));
    expect(await warningsOf(shallow)).toEqual([expect.stringContaining('"model.layers.1.')]);
  });

  it('is refused if it scales a weight', async () => {
    const folder = withTensors('llama', {}, () => ({ 'model.layers.0.mlp.up_proj.weight_scale': vector }));
    await expectFailure(inspect(folder), 'UNSUPPORTED_MODEL', 'up_proj.weight_scale');
  });

  it('is refused in a saved model, whose manifest must have lost it', async () => {
    const { output } = await quantizeTiny(tinyModel('gpt2'), { samples: 1 });
    editConfig(output, (own) => ((own.quantization_config.layers['h.0.mlp.c_fc'].smoothing = false), own));
    await expectFailure(inspect(output), 'INVALID_CHECKPOINT', 'c_fc.smoothing');
  });

  it('is the head if it differs from the embedding that it is tied to, also once saved', async () => {
    const folder = withTensors('llama', { tie_word_embeddings: true }, (tensors) => {
      const { shape, data } = tensors.get('model.embed_tokens.weight');
      const rows = Array.from({ length: shape[0] }, (_, row) => [
        ...data.subarray(row * shape[1], (row + 1) * shape[1]),
      ]);
      return { 'lm_head.weight': { shape, data: Float32Array.from(rows.toReversed().flat()) } };
    });
    const { output, warnings } = await quantizeTiny(folder, { recipe: FLOAT_RECIPE });
    expect(warnings).toEqual([expect.stringContaining('tie_word_embeddings')]);
    for (const model of [folder, output]) await expectLastLogits(model, fixture.storedHead.logits);
    expect((await Checkpoint.open(output)).config.tie_word_embeddings).toBe(false);
  });
});

describe("sentence-transformers' files", () => {
  it('give its vector, with a default prompt and fewer dimensions, also once saved', async () => {
    const { files, text, vector } = fixture.encoder;
    const folder = encoder(files);
    for (const source of [folder, (await quantizeTiny(folder, { recipe: FLOAT_RECIPE })).output]) {
      const model = await load(source);
      const [actual] = await model.embed([text]);
      expect([actual.length, model.warnings]).toEqual([vector.length, []]);
      expect(relativeError(actual, vector)).toBeLessThan(2e-5);
    }
  });

  it('may have an older name', async () => {
    const { sentences } = await openModel(
      encoder({ 'sentence_xlm-roberta_config.json': { max_seq_length: 9 } }),
    );
    expect(sentences!.maxTokens).toBe(9);
  });

  it.each([
    [{ 'modules.json': modules('Transformer', 'Normalize', 'Pooling') }, 'Normalize'],
    [{ 'sentence_bert_config.json': { config_args: { num_hidden_layers: 1 } } }, 'config_args'],
    [{ 'config_sentence_transformers.json': { model_type: 'SparseEncoder' } }, 'SparseEncoder'],
    [{ 'config_sentence_transformers.json': { default_prompt_name: 'query' } }, 'default_prompt_name'],
    [
      {
        'modules.json': modules('Transformer', 'Pooling', 'Normalize'),
        '1_Pooling/config.json': {},
        '2_Normalize/config.json': { module_input_name: 'token_embeddings' },
      },
      'module_input_name',
    ],
  ])('are refused for %j', async (files, cause) => {
    await expectFailure(inspect(encoder(files)), 'UNSUPPORTED_MODEL', cause);
  });

  it('give a warning for an unknown field', async () => {
    expect(await warningsOf(encoder({ '1_Pooling/config.json': { pooling_mode_median: true } }))).toEqual([
      expect.stringContaining('pooling_mode_median'),
    ]);
  });
});
