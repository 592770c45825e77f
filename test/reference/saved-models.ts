// Records a tiny saved model for each weight format, as text, with the logits that it gave when it was saved.
// A record is never rewritten: later releases must still open it. Usage: npx tsx test/reference/saved-models.ts
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { AS_PUBLISHED, published } from '../../bench/ablations.js';
import { FORMAT_VERSION } from '../../ts/formats/manifest.js';
import { loadModel, quantize } from '../../ts/index.js';
import { TINY_MODELS, writeTinyModel } from '../support/tiny-models.js';
import { drawnPng, PICTURE_MODELS, writePictureModel } from '../support/tiny-pictures.js';

const SMALL = { vocab_size: 9, bos_token_id: 0, eos_token_id: 0 };
const SMALL_GPT2 = {
  ...TINY_MODELS.gpt2.config,
  ...SMALL,
  n_embd: 12,
  n_head: 2,
  n_layer: 1,
  n_positions: 16,
};
const CASES = {
  'dual-grained': {
    config: {
      ...TINY_MODELS.llama.config,
      ...SMALL,
      hidden_size: 12,
      num_attention_heads: 2,
      num_key_value_heads: 1,
      intermediate_size: 40,
      num_hidden_layers: 1,
    },
    recipe: {
      weights: { groupSize: 32 },
      overrides: [{ layers: '*.o_proj', weights: { bits: 8 }, activations: { scale: 'static' } }],
    },
  },
  integer: {
    config: SMALL_GPT2,
    recipe: {
      extends: 'gptq',
      weights: { groupSize: 32, bits: 3 },
      rounding: { order: 'group-aware' },
      calibration: { mode: 'sequential' },
    },
  },
  'dual-precision': { config: SMALL_GPT2, recipe: { extends: 'dpq', afterwards: { correction: 'channel' } } },
  minifloat: {
    config: SMALL_GPT2,
    recipe: {
      ...AS_PUBLISHED.fp4,
      attention: { format: 'minifloat', bits: 8 },
      overrides: [{ layers: '*.mlp.c_proj', weights: { minifloat: 'e3m2', groupSize: 32 } }],
    },
  },
  codebook: {
    config: SMALL_GPT2,
    recipe: {
      extends: 'gptvq',
      weights: { bits: 2 },
      overrides: [
        { layers: '*.mlp.c_proj', weights: { groupSize: 16 }, codebooks: { dimensions: 1, rank: 'half' } },
      ],
    },
  },
  pyramid: {
    config: SMALL_GPT2,
    recipe: {
      extends: 'pvq',
      weights: { bits: 3.3 },
      overrides: [
        {
          layers: '*.mlp.c_proj',
          weights: { groupSize: 8, gainBits: 4 },
          activations: { format: 'pyramid' },
        },
      ],
    },
  },
  trellis: {
    config: { ...SMALL_GPT2, n_inner: 75 },
    recipe: {
      extends: 'trellis',
      overrides: [2, 3, 5].map((bits, at) => ({
        layers: ['*.mlp.c_proj', '*.attn.c_proj', '*.c_fc'][at],
        weights: { bits },
      })),
    },
  },
  'bit-split': {
    config: SMALL_GPT2,
    recipe: {
      ...AS_PUBLISHED.zipper,
      activations: { bits: 8 },
      overrides: [{ layers: '*.mlp.c_proj', weights: { split: 'exact' } }],
    },
  },
  rotated: {
    config: SMALL_GPT2,
    recipe: published('gbs', {
      weights: { bits: 8 },
      transforms: { hadamardOrder: 'largest' },
      rotation: { expansion: 16 },
    }),
  },
  ...Object.fromEntries(
    ['q4_0', 'q8_0', 'q4_k', 'q6_k'].map((format) => [
      format,
      {
        config: { ...SMALL_GPT2, n_embd: 4, n_inner: 256 },
        recipe: {
          extends: 'q4_0',
          weights: { format },
          activations: { format: 'float' },
          head: { activations: { format: 'float' } },
        },
      },
    ]),
  ),
  'per-block': { config: { ...SMALL_GPT2, n_embd: 4, n_inner: 256 }, recipe: 'q4_k' },
  levels: {
    config: SMALL_GPT2,
    recipe: {
      extends: 'statqat',
      weights: { levels: 'lloyd', groupSize: 32 },
      afterwards: { correction: 'layer' },
    },
  },
};
const IDS = [1, 5, 2, 8];

/** By the case of test/fixtures/vision.json. The image needs no resizing. */
const PICTURE_CASES = ['resnet', 'deit-distilled'];

/** `answer` gives what the record says of the model, beside its files. */
async function record(folder: string, name: string, write, options, answer) {
  const path = join(import.meta.dirname, '../fixtures', folder, `${name}-v${FORMAT_VERSION}.json`);
  if (existsSync(path)) return;
  const source = mkdtempSync(join(tmpdir(), 'lowbit-'));
  const { output } = await quantize({
    model: write(source),
    output: `${source}-packed`,
    seed: 7,
    ...options,
  });
  const names = readdirSync(output).filter((file) => !file.startsWith('tokenizer'));
  const files = Object.fromEntries(names.map((file) => [file, readFileSync(join(output, file), 'base64')]));
  const model = await loadModel(output);
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, `${JSON.stringify({ ...(await answer(model)), files })}\n`);
  await model.dispose();
  for (const made of [source, output]) rmSync(made, { recursive: true });
}

for (const [name, { config, recipe }] of Object.entries(CASES)) {
  const answer = async (model) => ({ ids: IDS, logits: [...(await model.logits(IDS))] });
  await record('saved-models', name, (folder) => writeTinyModel(folder, { config }), { recipe }, answer);
}
for (const name of PICTURE_CASES) {
  const { size } = PICTURE_MODELS[name];
  const answer = async (model) => ({ size, logits: [...(await model.classify([await drawnPng(size)]))[0]] });
  await record(
    'saved-picture-models',
    name,
    (folder) => writePictureModel(folder, name),
    { recipe: 'rtn' },
    answer,
  );
}
