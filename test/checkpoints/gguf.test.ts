// GGUF files as models. test/consumers holds our exports against llama.cpp, and loads files that llama.cpp wrote.
import { copyFileSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { compare, evaluate, inspect, loadModel } from '../../ts/index.js';
import { chooseGguf } from '../../ts/io/gguf/names.js';
import tokenizers from '../fixtures/tokenizers.json';
import { mockHub } from '../io/mock-hub.js';
import { exported } from '../support/exports.js';
import { expectFailure } from '../support/failure.js';
import { putTogether, split, takeApart } from '../support/gguf-files.js';
import {
  collect,
  load,
  newOutput,
  quantizeTiny,
  SAMPLE_TEXT,
  tinyModel,
  withChatTemplate,
} from '../support/models.js';
import { largestGap, relativeError } from '../support/numbers.js';
import { GGUF_LAYOUTS, writeLayout } from '../support/saved-layouts.js';
import { tempFolder } from '../support/temp.js';
import { modules, UNIGRAM, withTokenizer, WORD_PIECES, writeTinyEncoder } from '../support/tiny-encoders.js';
import { TINY_PROMPT } from '../support/tiny-models.js';

const asGguf = async (folder: string) => (await exported(folder, 'gguf')).output;
const logitsOf = async (model: string) =>
  (await load(model, { threads: 1, kvCache: 'float32' })).logits(TINY_PROMPT);
const tiny = async (config = {}) => takeApart(await asGguf(tinyModel('llama', config)));

async function expectSameLogits(folder: string, bound: number) {
  const file = await load(await asGguf(folder), { threads: 1, kvCache: 'float32' });
  expect(file.warnings).toEqual([]);
  expect(relativeError(await file.logits(TINY_PROMPT), await logitsOf(folder))).toBeLessThanOrEqual(bound);
}

it.each([
  'gpt2-prefixed',
  'llama-biases',
  'llama-tied',
  'llama-head-dim',
  'llama-f16',
  'llama-bf16',
  'rope-llama3',
  'qwen2',
])('gives the logits of %s', (name) => expectSameLogits(tinyModel(name), 1e-5));

it('follows a scaling by name', () => {
  const scaling = { type: 'yarn', factor: 4, original_max_position_embeddings: 64, attention_factor: 0.9 };
  return expectSameLogits(tinyModel('qwen3', { rope_scaling: scaling }), 1e-5);
});

it.each(GGUF_LAYOUTS)('gives the logits of %s', (name, config: any) => {
  // From a file, gpt-oss gets the ramp that it was trained with.
  const changes =
    name === 'gpt-oss'
      ? { ...config, rope_parameters: { ...config.rope_parameters, truncate: false } }
      : config;
  return expectSameLogits(writeLayout(tempFolder(), name, { 'config.json': changes }), 1e-5);
});

it.each(['q4_0', 'q4_k', 'q8_0'])('gives exactly the logits of the model that %s made', async (recipe) => {
  const source = tinyModel('llama', { hidden_size: 256, intermediate_size: 288, num_hidden_layers: 1 });
  const { output } = await quantizeTiny(source, { recipe, samples: 1 });
  await expectSameLogits(output, 0);
});

it("reads a hybrid's value heads where their columns lie inside blocks", async () => {
  const source = writeLayout(tempFolder(), 'qwen3.5-square-fused', {
    'config.json': { num_experts_per_tok: 4 },
  });
  const parts = await takeApart(await asGguf(source));
  // Blocks of 256 columns, from a model that is only the float file's matrix, so that they keep the file's order.
  for (const tensor of parts.tensors.filter(({ name }) => name.includes('ssm_out'))) {
    const data = new Float32Array(Uint8Array.from(tensor.data).buffer);
    const edit = (all) => all.get('model.embed_tokens.weight').data.set(data);
    const carrier = tinyModel(
      'llama',
      {
        vocab_size: Math.max(tensor.shape[0], 263),
        hidden_size: tensor.shape[1],
        num_hidden_layers: 1,
        intermediate_size: 32,
      },
      { edit },
    );
    const recipe = {
      extends: 'q8_0',
      rounding: { method: 'nearest' },
      embedding: { weights: { format: 'q6_k' } },
    };
    const table = (
      await takeApart(await asGguf((await quantizeTiny(carrier, { recipe, samples: 1 })).output))
    ).tensors[0];
    Object.assign(tensor, { type: table.type, data: table.data.subarray(0, (data.length / 256) * 210) });
  }
  expect(relativeError(await logitsOf(await putTogether(parts)), await logitsOf(source))).toBeLessThan(0.05);
});

it('reads experts whose gate and way up are one tensor', async () => {
  const source = writeLayout(tempFolder(), 'qwen3-moe-fused');
  const { metadata, tensors } = await takeApart(await asGguf(source));
  const fused = tensors.flatMap((gate) => {
    if (!gate.name.includes('ffn_gate_exps')) return gate.name.includes('ffn_up_exps') ? [] : [gate];
    const up = tensors.find(({ name }) => name === gate.name.replace('gate', 'up'))!;
    const [experts, rows, columns] = gate.shape;
    const share = (tensor, expert: number) =>
      tensor.data.subarray(4 * expert * rows * columns, 4 * (expert + 1) * rows * columns);
    const data = Buffer.concat(
      Array.from({ length: experts }).flatMap((_, expert) => [share(gate, expert), share(up, expert)]),
    );
    return [
      { ...gate, name: gate.name.replace('gate', 'gate_up'), shape: [experts, 2 * rows, columns], data },
    ];
  });
  expect(
    relativeError(await logitsOf(await putTogether({ metadata, tensors: fused })), await logitsOf(source)),
  ).toBeLessThan(1e-5);
});

describe('embedders and rerankers', () => {
  const TEXTS = ['A foxes ran', 'a  fox?'];
  const unit = (vector: Float32Array) => vector.map((value) => value / Math.hypot(...vector));
  const bert = () =>
    writeTinyEncoder(tempFolder(), {
      files: {
        'modules.json': modules('Transformer', 'Pooling'),
        '1_Pooling/config.json': { pooling_mode_cls_token: true },
      },
    });

  it.each([
    ['bert', () => withTokenizer(bert(), WORD_PIECES)],
    [
      'nomic',
      () =>
        withTokenizer(
          writeLayout(tempFolder(), 'nomic-classifier', { 'config.json': { architectures: null } }),
          WORD_PIECES,
        ),
    ],
    ['roberta', () => withTokenizer(writeLayout(tempFolder(), 'roberta'), UNIGRAM)],
  ])('%s gives the same vectors, at length 1', async (_, write) => {
    const folder = write();
    const [found, expected] = await Promise.all(
      [await asGguf(folder), folder].map(async (model) =>
        (await load(model, { kvCache: 'float32' })).embed(TEXTS),
      ),
    );
    expect(
      largestGap(
        found.flatMap((vector) => [...vector]),
        expected.flatMap((vector) => [...unit(vector)]),
      ),
    ).toBeLessThan(1e-5);
  });

  it('a reranker gives the same scores', async () => {
    const folder = withTokenizer(writeLayout(tempFolder(), 'xlm-roberta-reranker'), UNIGRAM);
    const [found, expected] = await Promise.all(
      [await asGguf(folder), folder].map(async (model) =>
        (await load(model, { kvCache: 'float32' })).rerank('a fox', TEXTS),
      ),
    );
    expect(relativeError(found, expected)).toBeLessThan(1e-5);
  });
});

it.each(['gpt2', 'smollm', 'llama3', 'llama2'])(
  'has the ids, text and template of the %s tokenizer',
  async (family) => {
    const folder = withChatTemplate(
      tinyModel('llama', { vocab_size: 600, bos_token_id: 1, eos_token_id: [2, 0] }),
      '</s>{{ messages[0].content }}',
    );
    writeFileSync(join(folder, 'tokenizer.json'), JSON.stringify(tokenizers[family].definition));
    const [file, source] = [await load(await asGguf(folder)), await load(folder)];
    const text = `${readFileSync(SAMPLE_TEXT, 'utf8')} It's 3.14159:\t東京 😀`;
    const ids = await source.encode(text);
    expect([await file.encode(text), file.decode(ids)]).toEqual([ids, source.decode(ids)]);
    const chat = [{ role: 'user', content: 'A fox </s>' }];
    expect(await file.encodeChat(chat)).toEqual(await source.encodeChat(chat));
  },
);

it('keeps the byte order mark that begins a token', async () => {
  const parts = await tiny();
  parts.metadata['tokenizer.ggml.tokens'][1][260] = '\uFEFFusing';
  parts.metadata['tokenizer.ggml.token_type'][1][260] = 4;
  const model = await load(await putTogether(parts));
  expect([await model.encode('\uFEFFusing'), (await model.encode('using')).length]).toEqual([[260], 5]);
});

it('ends at its end token, recommends its sampling, and is inspected and evaluated', async () => {
  const source = tinyModel('llama');
  const parts = await takeApart(await asGguf(source));
  const { tokens } = await collect((await load(source)).generate([1, 2, 3], { maxTokens: 1 }));
  Object.assign(parts.metadata, {
    'tokenizer.ggml.eot_token_id': ['u32', tokens[0]],
    'general.sampling.temp': ['f32', 0.6],
  });
  const path = await putTogether(parts);
  const model = await load(path);
  expect(await collect(model.generate([1, 2, 3], { maxTokens: 5 }))).toMatchObject({
    tokens,
    finishReason: 'stop',
  });
  expect(model.recommendedSampling).toMatchObject({ temperature: 0.6 });
  expect(await inspect(path)).toMatchObject({
    architecture: 'llama',
    parameters: (await inspect(source)).parameters,
  });
  expect(
    (await evaluate({ model: path, reference: source, text: SAMPLE_TEXT, threads: 1 })).klDivergence,
  ).toBeLessThan(1e-4);
  await expectFailure(quantizeTiny(path), 'UNSUPPORTED_MODEL', 'GGUF', 'float checkpoint');
});

it('is compared, layer by layer, with the model that it was exported from', async () => {
  const model = tinyModel('gpt2-prefixed', { n_embd: 64, n_layer: 1 });
  const { output } = await quantizeTiny(model, { recipe: 'q4_0', samples: 1 });
  const file = join(tempFolder(), 'tiny.gguf');
  copyFileSync(await asGguf(output), file);
  const { rows } = await compare({
    model,
    recipes: [output, file],
    text: SAMPLE_TEXT,
    output: `${newOutput()}.html`,
    windows: 1,
    threads: 1,
  });
  const [own, theirs] = rows.map(({ layers }) =>
    layers.filter(({ name }) => name.includes('h.0')).map(({ error }) => error),
  );
  expect([own.length, Math.min(...own) > 0.01]).toEqual([4, true]);
  expect(relativeError(theirs, own)).toBeLessThan(0.01);
});

describe('finding the file', () => {
  it('takes any shard, their folder, or a file without a suffix', async () => {
    const parts = await tiny();
    const [whole, shards] = [
      await putTogether(parts, join(tempFolder(), 'sha256-0123')),
      await split(parts, 3),
    ];
    const expected = await logitsOf(whole);
    for (const path of [shards[1], dirname(shards[0])])
      expect(largestGap(await logitsOf(path), expected)).toBe(0);
    copyFileSync(shards[0], `${whole}.gguf`);
    await expectFailure(loadModel(`${whole}.gguf`), 'INVALID_CHECKPOINT', 'shard 1 of 3');
    rmSync(shards[2]);
    await expectFailure(loadModel(shards[0]), 'INVALID_CHECKPOINT', shards[2], 'missing');
    await expectFailure(loadModel('owner/absent.gguf'), 'NOT_FOUND', 'does not exist');
  });

  it('chooses by type, and takes Q4_K_M where none is named', () => {
    const names = [
      'config.json',
      'mmproj-F16.gguf',
      'a-BF16.gguf',
      'a-F16.gguf',
      'a.q4_k_m.gguf',
      'Q8_0/a-Q8_0-00002-of-00002.gguf',
    ];
    const chosen = [undefined, 'f16', 'Q8_0', 'a-BF16.gguf'].map((tag) => chooseGguf(names, 'a/b', tag));
    expect(chosen).toEqual(['a.q4_k_m.gguf', 'a-F16.gguf', 'Q8_0/a-Q8_0-00001-of-00002.gguf', 'a-BF16.gguf']);
    expect(chooseGguf([...names, 'model.safetensors'], 'a/b')).toBeUndefined();
    expect(() => chooseGguf(names, 'a/b', 'Q4_K')).toThrow(/for Q4_K, found .*a-BF16/);
    expect(() => chooseGguf(names.slice(0, 4), 'a/b')).toThrow(/expected one GGUF model/);
  });

  it('fetches only the shards of that type from the hub, and finds them again offline', async () => {
    const shards = await split(await tiny(), 2);
    const files = shards.map((path) => [`Q8_0/${path.split('/').at(-1)}`, readFileSync(path)]);
    const hub = await mockHub({
      ...Object.fromEntries(files),
      'tiny-Q4_K_M.gguf': 'unwanted',
      'config.json': {},
    });
    onTestFinished(() => void vi.unstubAllEnvs());
    for (const [name, value] of Object.entries({
      HF_HUB_CACHE: tempFolder(),
      HF_ENDPOINT: hub.url,
      HF_HUB_OFFLINE: '',
      no_proxy: '*',
    }))
      vi.stubEnv(name, value);
    const expected = await logitsOf(shards[0]);
    expect(largestGap(await logitsOf('owner/model:q8_0'), expected)).toBe(0);
    expect(hub.requests.filter(({ url }) => /Q4_K_M|config/.test(url))).toEqual([]);
    vi.stubEnv('HF_HUB_OFFLINE', '1');
    expect(largestGap(await logitsOf('owner/model:q8_0'), expected)).toBe(0);
    await expectFailure(loadModel('owner/model:Q4_K_M'), 'NOT_FOUND', 'no whole copy');
  });
});

describe('refusals', () => {
  const setKey = (key: string, type: string, value: unknown) => (parts) =>
    (parts.metadata[key] = [type, value]);
  const addTensor = (name: string) => (parts) => parts.tensors.push({ ...parts.tensors.at(-1), name });

  it.each<[string, string, (parts) => unknown]>([
    ['UNSUPPORTED_MODEL', 'IQ2_XXS', (parts) => (parts.tensors[1].type = 16)],
    ['UNSUPPORTED_MODEL', 'number 144', (parts) => (parts.tensors[1].type = 144)],
    ['UNSUPPORTED_MODEL', 'mamba', setKey('general.architecture', 'string', 'mamba')],
    ['UNSUPPORTED_MODEL', 'viking', setKey('tokenizer.ggml.pre', 'string', 'viking')],
    ['UNSUPPORTED_MODEL', 'rwkv', setKey('tokenizer.ggml.model', 'string', 'rwkv')],
    ['UNSUPPORTED_MODEL', 'partial_rotary_factor', setKey('llama.rope.dimension_count', 'u32', 4)],
    ['UNSUPPORTED_MODEL', 'output.bias', addTensor('output.bias')],
    ['INVALID_CHECKPOINT', 'stored twice', addTensor('output.weight')],
    ['LIMIT_EXCEEDED', 'llama.block_count', setKey('llama.block_count', 'u32', 2 ** 31)],
    ['INVALID_CHECKPOINT', 'blk.0.ffn_gate.weight', setKey('llama.feed_forward_length', 'u32', 7)],
    ['INVALID_CHECKPOINT', 'blk.0.attn_q.weight', (parts) => parts.tensors.splice(1, 1)],
    ['INVALID_CHECKPOINT', 'whole Q4_K blocks', (parts) => (parts.tensors[1].type = 12)],
    ['NOT_FINITE', 'q_proj', (parts) => parts.tensors[1].data.fill(255, 0, 4)],
  ])('%s names %s', async (code, word, change) => {
    const parts = await tiny();
    change(parts);
    await expectFailure(loadModel(await putTogether(parts)), code, word);
  });

  it('names a file that is cut short, of another version, or only a pointer', async () => {
    const path = await putTogether(await tiny());
    const whole = readFileSync(path);
    for (const size of [whole.length - 100, 3000, 30, 3]) {
      truncateSync(path, size);
      await expectFailure(loadModel(path), 'INVALID_CHECKPOINT', path, size === 30 ? '' : 'truncated');
    }
    const changed = (at: number, bytes: number[]) => (
      writeFileSync(path, Buffer.from(whole).fill(Buffer.from(bytes), at, at + bytes.length)),
      loadModel(path)
    );
    await expectFailure(changed(4, [0, 0, 0, 3]), 'UNSUPPORTED_VERSION', 'big-endian');
    await expectFailure(changed(8, [0, 0, 0, 1]), 'LIMIT_EXCEEDED', 'tensors');
    writeFileSync(path, 'version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 1\n');
    await expectFailure(loadModel(path), 'INVALID_CHECKPOINT', 'LFS');
  });

  it('warns of a key that it does not know', async () => {
    const parts = await tiny();
    setKey('llama.attention.novelty', 'f32', 1)(parts);
    expect((await inspect(await putTogether(parts))).warnings).toEqual([
      expect.stringContaining('llama.attention.novelty'),
    ]);
  });
});
