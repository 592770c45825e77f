// GGUF files, loaded by node-llama-cpp.
import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { beforeAll, beforeEach, expect, it, onTestFinished } from 'vitest';
import tokenizers from '../fixtures/tokenizers.json';
import { exported } from '../support/exports.js';
import { load, quantizeTiny, SAMPLE_TEXT, tinyModel, withChatTemplate } from '../support/models.js';
import { relativeError } from '../support/numbers.js';
import { GGUF_LAYOUTS, GPT_OSS, writeLayout } from '../support/saved-layouts.js';
import { tempFolder } from '../support/temp.js';
import { modules, UNIGRAM, withTokenizer, WORD_PIECES, writeTinyEncoder } from '../support/tiny-encoders.js';
import { TINY_PROMPT } from '../support/tiny-models.js';

const FOLDER = join(import.meta.dirname, '../../.cache/node-llama');
const PACKAGES = ['node-llama-cpp@3.22.3', '@node-llama-cpp/linux-x64@3.22.3'];
const HAS_BINARY = process.platform === 'linux' && process.arch === 'x64';

// Of the logits' norm. llama.cpp rounds each packed layer's input to 8 bits, and has a cache and a GELU in halves.
const FLOAT_BOUND = 0.005;
const PACKED_BOUND = 0.05;

let llama;

beforeEach(({ skip }) => skip(!HAS_BINARY, "node-llama-cpp's binary is installed for Linux on x86 alone"));

beforeAll(async () => {
  if (!HAS_BINARY) return;
  if (!existsSync(join(FOLDER, 'node_modules/.package-lock.json')))
    execFileSync('npm', ['install', '--prefix', FOLDER, '--ignore-scripts', '--omit=optional', ...PACKAGES]);
  const { getLlama } = await import(createRequire(`${FOLDER}/`).resolve('node-llama-cpp'));
  llama = await getLlama({ gpu: false, build: 'never', logLevel: 'error' });
});

async function consumed(folder: string) {
  const { output, warnings } = await exported(folder, 'gguf');
  const model = await llama.loadModel({ modelPath: output });
  onTestFinished(() => model.dispose());
  return { model, warnings };
}

async function logitError(folder: string, ids: number[]) {
  const { model } = await consumed(folder);
  const context = await model.createContext({ contextSize: 256, threads: 1, flashAttention: false });
  const results = await context
    .getSequence()
    .controlledEvaluate(ids.map((id) => [id, { generateNext: { logits: true } }]));
  const expected = await (await load(folder)).logits(ids);
  const size = expected.length / ids.length;
  return relativeError(
    expected.map((_, at) => results[Math.floor(at / size)].next.logits.get(at % size)),
    expected,
  );
}

it.each([
  ['gpt2-prefixed', {}],
  ['gpt2-inner', {}],
  ['llama-biases', {}],
  ['llama-tied', {}],
  ['llama-head-dim', {}],
  ['llama-f16', {}],
  ['rope-linear-type', {}],
  ['rope-llama3', {}],
  ['rope-yarn-mscale', {}],
  ['rope-yarn-untruncated', {}],
  ['qwen2', {}],
  ['qwen2', { rope_scaling: { type: 'linear', factor: 4 } }],
  [
    'qwen3',
    {
      rope_scaling: { type: 'yarn', factor: 4, original_max_position_embeddings: 64, attention_factor: 0.9 },
    },
  ],
])('gives the logits of %s %j in floats', async (name, config) => {
  expect(await logitError(tinyModel(name, config), TINY_PROMPT)).toBeLessThan(FLOAT_BOUND);
});

it.each(
  ['q4_0', 'q4_k', 'q8_0'].flatMap((recipe) => ['gpt2', 'llama', 'qwen3'].map((name) => [name, recipe])),
)('gives the logits of %s under %s', async (name, recipe) => {
  const sizes =
    name === 'gpt2'
      ? { n_embd: 256, n_inner: 512, n_layer: 1 }
      : { hidden_size: 256, intermediate_size: 288, num_hidden_layers: 1 };
  const { output } = await quantizeTiny(tinyModel(name, sizes), { recipe, samples: 3 });
  expect(await logitError(output, TINY_PROMPT)).toBeLessThan(PACKED_BOUND);
});

it('ends the context at a sliding window, and is right up to there', async () => {
  const folder = tinyModel('mistral');
  const { model, warnings } = await consumed(folder);
  expect([model.trainContextSize, warnings]).toEqual([16, [expect.stringContaining('sliding window')]]);
  expect(await logitError(folder, TINY_PROMPT.slice(0, 16))).toBeLessThan(FLOAT_BOUND);
});

async function vectorError(source: string) {
  const context = await (await consumed(source)).model.createEmbeddingContext({ threads: 1 });
  const [expected] = await (await load(source)).embed(['A foxes ran']);
  return relativeError((await context.getEmbeddingFor('A foxes ran')).vector, expected);
}

it.each(['mean_tokens', 'cls_token'])('gives the vectors of a BERT that pools by %s', async (mode) => {
  const folder = writeTinyEncoder(tempFolder(), {
    config: { hidden_size: 64, intermediate_size: 96, num_attention_heads: 2 },
    files: {
      'modules.json': modules('Transformer', 'Pooling'),
      '1_Pooling/config.json': { [`pooling_mode_${mode}`]: true },
      'tokenizer_config.json': {},
      'tokenizer.json': WORD_PIECES,
    },
  });
  const { output: packed } = await quantizeTiny(folder, { recipe: 'q8_0', seqLen: 16 });
  expect(await vectorError(folder)).toBeLessThan(FLOAT_BOUND);
  expect(await vectorError(packed)).toBeLessThan(PACKED_BOUND);
});

it.each(['distilbert', 'nomic-classifier'])('gives the vectors of %s, taken as an embedder', async (name) => {
  const folder = writeLayout(tempFolder(), name, { 'config.json': { architectures: null } });
  expect(await vectorError(withTokenizer(folder, WORD_PIECES))).toBeLessThan(FLOAT_BOUND);
});

it.each(GGUF_LAYOUTS)('gives the logits of %s %j in floats', async (name, config) => {
  const folder = writeLayout(tempFolder(), name, { 'config.json': config });
  expect(await logitError(folder, TINY_PROMPT)).toBeLessThan(FLOAT_BOUND);
});

it("gives the logits of gpt-oss's MXFP4 experts as bfloat16, to which it rounds their inputs too", async () => {
  const folder = writeLayout(tempFolder(), 'gpt-oss-mxfp4', { 'config.json': GPT_OSS });
  expect(await logitError(folder, TINY_PROMPT)).toBeLessThan(PACKED_BOUND);
});

it.each([
  ['q8_0', []],
  ['q4_k', [expect.stringContaining('repeats')]],
])('gives the logits of a hybrid with experts under %s', async (recipe, warnings) => {
  // With every expert chosen, no rounding can change a token's route.
  const source = writeLayout(tempFolder(), 'qwen3.5-square-fused', {
    'config.json': { num_experts_per_tok: 4 },
  });
  const { output } = await quantizeTiny(source, { recipe, samples: 3 });
  expect((await exported(output, 'gguf')).warnings).toEqual(warnings);
  expect(await logitError(output, TINY_PROMPT)).toBeLessThan(PACKED_BOUND);
});

function withUnigram(name: string) {
  return withTokenizer(writeLayout(tempFolder(), name), UNIGRAM);
}

// With a Unigram tokenizer, node-llama-cpp leaves the first token to its caller.
it('gives the ids and vectors of RoBERTa', async () => {
  const [folder, text] = [withUnigram('roberta'), ' A foxes  ran?'];
  const [{ model }, ours] = [await consumed(folder), await load(folder)];
  const ids = [model.tokens.bos, ...model.tokenize(text), model.tokens.eos];
  expect([ids, model.tokens.shouldPrependBosToken]).toEqual([await ours.encode(text), true]);
  const { vector } = await (await model.createEmbeddingContext({ threads: 1 })).getEmbeddingFor(ids);
  expect(relativeError(vector, (await ours.embed([text]))[0])).toBeLessThan(FLOAT_BOUND);
});

it("gives an XLM-RoBERTa reranker's scores", async () => {
  const [folder, documents] = [withUnigram('xlm-roberta-reranker'), ['a  fox ran', 'A foxes?']];
  const { model } = await consumed(folder);
  const context = await model.createRankingContext({ threads: 1 });
  const scores = (
    await context.rankAll(
      model.tokenize('a fox'),
      documents.map((text) => model.tokenize(text)),
    )
  ).map((share) => Math.log(share / (1 - share)));
  expect(relativeError(scores, await (await load(folder)).rerank('a fox', documents))).toBeLessThan(
    FLOAT_BOUND,
  );
});

it.each(['gpt2', 'smollm', 'llama3', 'llama2', 'metaspace'])(
  'has the ids and text of the %s tokenizer',
  async (family) => {
    const { definition, cases } = tokenizers[family];
    const folder = withChatTemplate(
      tinyModel('llama', { vocab_size: 600, bos_token_id: 1, eos_token_id: [2, 0] }),
      '{{ x }}',
    );
    writeFileSync(join(folder, 'tokenizer.json'), JSON.stringify(definition));
    const { model } = await consumed(folder);
    const ours = await load(folder);
    const text = `${readFileSync(SAMPLE_TEXT, 'utf8')} It's 3.14159:\t東京 😀`;
    const ids = [...(await ours.encode(text))].slice(cases[2].added);
    expect(model.tokenize(text)).toEqual(ids);
    expect(model.detokenize(ids)).toBe(text);
    expect(model.tokenize('</s>', true)).toEqual([2]);
    expect([model.tokens.shouldPrependBosToken, model.isEogToken(2), model.isEogToken(0)]).toEqual([
      cases[2].added > 0,
      true,
      true,
    ]);
    expect(model.fileInfo.metadata.tokenizer.chat_template).toBe('{{ x }}');
  },
);
