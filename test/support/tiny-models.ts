// Seeded checkpoints, small enough to write in every test. They share no code with ts/, so they can judge it.
// After a change here, run test/reference/tiny_logits.py again.

import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

type Config = Record<string, any>;
type Dtype = 'F32' | 'F16' | 'BF16';

export interface TinyModel {
  config: Config;
  /** F32 unless given. */
  dtype?: Dtype;
  /** More than one brings an index. */
  shards?: number;
  /** Put before every name but the head's. */
  prefix?: string;
  /** GPT-2 only: the causal masks that old versions of transformers saved. */
  maskBuffers?: boolean;
  /** Store a copy of the embedding as the head, although the two are tied. */
  storeTiedHead?: boolean;
  seed?: number;
}

export interface TinyTensor {
  shape: number[];
  data: Float32Array;
}

/** Ids 0 to 255 are bytes, so the ids of a text are its UTF-8. */
export const TINY_END_TOKEN = 256;

export const TINY_PROMPT: number[] = [
  ...Buffer.from('Five quick zebras, 27 owls & a naïve fox jumped over the lazy dog. Why?'),
];

const SHARED = { vocab_size: 263, bos_token_id: TINY_END_TOKEN, eos_token_id: TINY_END_TOKEN };

const GPT2 = {
  ...SHARED,
  model_type: 'gpt2',
  architectures: ['GPT2LMHeadModel'],
  n_embd: 64,
  n_head: 4,
  n_layer: 2,
  n_positions: 256,
  activation_function: 'gelu_new',
  layer_norm_epsilon: 1e-5,
};

const LLAMA = {
  ...SHARED,
  model_type: 'llama',
  architectures: ['LlamaForCausalLM'],
  hidden_size: 64,
  intermediate_size: 172,
  num_attention_heads: 4,
  num_key_value_heads: 2,
  num_hidden_layers: 2,
  max_position_embeddings: 256,
  hidden_act: 'silu',
  rms_norm_eps: 1e-5,
  tie_word_embeddings: false,
};

const MISTRAL = { ...LLAMA, model_type: 'mistral', architectures: ['MistralForCausalLM'] };
const QWEN2 = { ...LLAMA, model_type: 'qwen2', architectures: ['Qwen2ForCausalLM'], rope_theta: 1e6 };
const QWEN3 = { ...QWEN2, model_type: 'qwen3', architectures: ['Qwen3ForCausalLM'], head_dim: 32 };

const LINEAR = { factor: 4 };
const LLAMA3 = { factor: 8, low_freq_factor: 1, high_freq_factor: 4, original_max_position_embeddings: 64 };
const YARN = { factor: 4, original_max_position_embeddings: 64 };

function ropeScaling(scaling: Config): TinyModel {
  return { config: { ...LLAMA, rope_theta: 1000, rope_scaling: scaling } };
}

function ropeParameters(parameters: Config): TinyModel {
  return { config: { ...LLAMA, rope_parameters: { rope_theta: 1000, ...parameters } } };
}

export const TINY_MODELS: Record<string, TinyModel> = {
  gpt2: { config: GPT2 },
  'gpt2-prefixed': { config: GPT2, prefix: 'transformer.', maskBuffers: true, storeTiedHead: true },
  'gpt2-inner': { config: { ...GPT2, n_inner: 172, layer_norm_epsilon: 0.02 } },
  'gpt2-inverse-layer-scale': { config: { ...GPT2, scale_attn_by_inverse_layer_idx: true } },
  'gpt2-unscaled': { config: { ...GPT2, scale_attn_weights: false } },
  'gpt2-gelu': { config: { ...GPT2, activation_function: 'gelu' } },
  'gpt2-relu': { config: { ...GPT2, activation_function: 'relu' } },

  llama: { config: LLAMA },
  'llama-tied': { config: { ...LLAMA, tie_word_embeddings: true } },
  'llama-biases': { config: { ...LLAMA, attention_bias: true, mlp_bias: true } },
  'llama-head-dim': { config: { ...LLAMA, head_dim: 24, rms_norm_eps: 0.02 } },
  'llama-f16': { config: { ...LLAMA, torch_dtype: 'float16' }, dtype: 'F16' },
  'llama-bf16': { config: { ...LLAMA, dtype: 'bfloat16' }, dtype: 'BF16' },
  'llama-shards': { config: LLAMA, shards: 3 },
  'llama-end-tokens': { config: { ...LLAMA, eos_token_id: [TINY_END_TOKEN, 10] } },

  'rope-default-parameters': ropeParameters({ rope_type: 'default' }),
  'rope-linear-type': ropeScaling({ type: 'linear', ...LINEAR }),
  'rope-linear-parameters': ropeParameters({ rope_type: 'linear', ...LINEAR }),
  'rope-llama3': ropeScaling({ rope_type: 'llama3', ...LLAMA3 }),
  'rope-llama3-parameters': ropeParameters({ rope_type: 'llama3', ...LLAMA3 }),
  'rope-yarn-type': ropeScaling({ type: 'yarn', ...YARN }),
  'rope-yarn-no-original': ropeScaling({ rope_type: 'yarn', factor: 4 }),
  'rope-yarn-attention-factor': ropeScaling({ rope_type: 'yarn', ...YARN, attention_factor: 0.9 }),
  'rope-yarn-mscale': ropeScaling({ type: 'yarn', ...YARN, mscale: 0.5, mscale_all_dim: 1.5 }),
  'rope-yarn-parameters': ropeParameters({ rope_type: 'yarn', ...YARN }),
  'rope-yarn-untruncated': ropeParameters({
    rope_type: 'yarn',
    ...YARN,
    truncate: false,
    beta_fast: 6,
    beta_slow: 0.5,
  }),

  mistral: { config: { ...MISTRAL, sliding_window: 16 } },
  qwen2: { config: { ...QWEN2, use_sliding_window: false, sliding_window: 16, max_window_layers: 1 } },
  'qwen2-window': {
    config: { ...QWEN2, use_sliding_window: true, sliding_window: 16, max_window_layers: 1 },
  },
  'qwen2-layer-types': {
    config: {
      ...QWEN2,
      use_sliding_window: true,
      sliding_window: 16,
      layer_types: ['sliding_attention', 'full_attention'],
    },
  },
  qwen3: { config: QWEN3 },
};

/** Queries and keys are this much larger than other weights, which makes attention sharp. */
const ATTENTION_GAIN = 1.5;
const EMBEDDING_DEVIATION = 0.25;

/** Each tensor is seeded by its name, so its values do not depend on which others exist. */
export class Weights {
  readonly tensors = new Map<string, TinyTensor>();
  readonly #seed: number;

  constructor(seed: number) {
    this.#seed = seed;
  }

  /** A sum of uniform draws is near normal, and unlike Math.log gives the same bits everywhere. */
  add(name: string, shape: number[], deviation: number, mean = 0): void {
    let state = [...Buffer.from(name)].reduce(
      (hash, byte) => Math.imul(hash ^ byte, 0x01000193),
      this.#seed + 1,
    );
    const uniform = (): number => {
      state = (state + 0x9e3779b9) | 0;
      const mixed = Math.imul(state ^ (state >>> 16), 0x85ebca6b);
      return Math.imul(mixed ^ (mixed >>> 13), 0xc2b2ae35) / 2 ** 31;
    };
    const data = new Float32Array(shape.reduce((product, size) => product * size));
    for (let i = 0; i < data.length; i++) data[i] = mean + deviation * (uniform() + uniform() + uniform());
    this.tensors.set(name, { shape, data });
  }

  linear(
    name: string,
    inputs: number,
    outputs: number,
    { bias = false, gain = 1, transposed = false } = {},
  ): void {
    this.add(`${name}.weight`, transposed ? [inputs, outputs] : [outputs, inputs], gain / Math.sqrt(inputs));
    if (bias) this.add(`${name}.bias`, [outputs], 0.3);
  }

  norm(name: string, width: number, { bias = false, mean = 1 } = {}): void {
    this.add(`${name}.weight`, [width], 0.2, mean);
    if (bias) this.add(`${name}.bias`, [width], 0.2);
  }
}

function addGpt2(weights: Weights, { config, maskBuffers }: TinyModel): void {
  const { n_embd: width, n_positions: context } = config;
  const inner = config.n_inner ?? 4 * width;
  const conv = { bias: true, transposed: true };
  const gain = config.scale_attn_weights === false ? ATTENTION_GAIN / 2 : ATTENTION_GAIN;
  weights.add('wte.weight', [config.vocab_size, width], EMBEDDING_DEVIATION);
  weights.add('wpe.weight', [context, width], EMBEDDING_DEVIATION / 2);
  for (let layer = 0; layer < config.n_layer; layer++) {
    const name = `h.${layer}`;
    weights.norm(`${name}.ln_1`, width, { bias: true });
    weights.linear(`${name}.attn.c_attn`, width, 3 * width, { ...conv, gain });
    weights.linear(`${name}.attn.c_proj`, width, width, { ...conv, gain: 0.5 });
    weights.norm(`${name}.ln_2`, width, { bias: true });
    weights.linear(`${name}.mlp.c_fc`, width, inner, conv);
    weights.linear(`${name}.mlp.c_proj`, inner, width, conv);
    if (!maskBuffers) continue;
    const mask = Float32Array.from({ length: context ** 2 }, (_, i) => Number(i % context <= i / context));
    weights.tensors.set(`${name}.attn.bias`, { shape: [1, 1, context, context], data: mask });
    weights.tensors.set(`${name}.attn.masked_bias`, { shape: [], data: Float32Array.of(-1e4) });
  }
  weights.norm('ln_f', width, { bias: true });
}

function addLlama(weights: Weights, { config }: TinyModel): void {
  const { hidden_size: width, intermediate_size: inner, num_attention_heads: heads } = config;
  const headSize = config.head_dim ?? width / heads;
  const keyWidth = (config.num_key_value_heads ?? heads) * headSize;
  const bias = config.model_type === 'qwen2' || config.attention_bias;
  weights.add('model.embed_tokens.weight', [config.vocab_size, width], EMBEDDING_DEVIATION);
  for (let layer = 0; layer < config.num_hidden_layers; layer++) {
    const name = `model.layers.${layer}`;
    weights.norm(`${name}.input_layernorm`, width);
    weights.linear(`${name}.self_attn.q_proj`, width, heads * headSize, { bias, gain: ATTENTION_GAIN });
    weights.linear(`${name}.self_attn.k_proj`, width, keyWidth, { bias, gain: ATTENTION_GAIN });
    weights.linear(`${name}.self_attn.v_proj`, width, keyWidth, { bias });
    weights.linear(`${name}.self_attn.o_proj`, heads * headSize, width, {
      bias: config.attention_bias,
      gain: 0.7,
    });
    if (config.model_type === 'qwen3') {
      weights.norm(`${name}.self_attn.q_norm`, headSize, { mean: ATTENTION_GAIN });
      weights.norm(`${name}.self_attn.k_norm`, headSize, { mean: ATTENTION_GAIN });
    }
    weights.norm(`${name}.post_attention_layernorm`, width);
    weights.linear(`${name}.mlp.gate_proj`, width, inner, { bias: config.mlp_bias });
    weights.linear(`${name}.mlp.up_proj`, width, inner, { bias: config.mlp_bias });
    weights.linear(`${name}.mlp.down_proj`, inner, width, { bias: config.mlp_bias });
  }
  weights.norm('model.norm', width);
}

function addBert(weights: Weights, { config }: TinyModel): void {
  const { hidden_size: width, intermediate_size: inner } = config;
  const tables = { word: config.vocab_size, position: config.max_position_embeddings, token_type: 2 };
  for (const [name, rows] of Object.entries(tables))
    weights.add(`embeddings.${name}_embeddings.weight`, [rows, width], EMBEDDING_DEVIATION);
  weights.norm('embeddings.LayerNorm', width, { bias: true });
  for (let layer = 0; layer < config.num_hidden_layers; layer++) {
    const name = `encoder.layer.${layer}`;
    for (const part of ['self.query', 'self.key', 'self.value', 'output.dense']) {
      weights.linear(`${name}.attention.${part}`, width, width, { bias: true });
    }
    weights.linear(`${name}.intermediate.dense`, width, inner, { bias: true });
    weights.linear(`${name}.output.dense`, inner, width, { bias: true });
    for (const part of ['attention.output', 'output'])
      weights.norm(`${name}.${part}.LayerNorm`, width, { bias: true });
  }
}

function tinyTensors(model: TinyModel): Map<string, TinyTensor> {
  const weights = new Weights(model.seed ?? 0);
  const isGpt2 = 'n_embd' in model.config;
  const isBert = model.config.model_type === 'bert';
  (isGpt2 ? addGpt2 : isBert ? addBert : addLlama)(weights, model);
  const embedding = weights.tensors.get(isGpt2 ? 'wte.weight' : 'model.embed_tokens.weight')!;
  if (!isBert && !(model.config.tie_word_embeddings ?? isGpt2)) {
    weights.add('lm_head.weight', embedding.shape, EMBEDDING_DEVIATION);
  } else if (model.storeTiedHead) {
    weights.tensors.set('lm_head.weight', structuredClone(embedding));
  }
  const stored = (name: string): string => (name === 'lm_head.weight' ? name : (model.prefix ?? '') + name);
  return new Map([...weights.tensors].map(([name, tensor]) => [stored(name), tensor]));
}

/** Rounds toward zero, which is as good as any rule for making test data. */
function halfBits(bits: number): number {
  const sign = (bits >>> 16) & 0x8000;
  const exponent = ((bits >>> 23) & 0xff) - 127 + 15;
  const fraction = bits & 0x7fffff;
  if ((bits & 0x7fffffff) > 0x7f800000) return 0x7e00;
  if (exponent >= 31) return sign | 0x7c00;
  if (exponent > 0) return sign | (exponent << 10) | (fraction >>> 13);
  return exponent < -10 ? sign : sign | ((fraction | 0x800000) >>> (14 - exponent));
}

function encode(data: Float32Array, dtype: Dtype): Buffer {
  const bits = new Uint32Array(data.buffer, data.byteOffset, data.length);
  const stored =
    dtype === 'F32' ? bits : Uint16Array.from(bits, dtype === 'F16' ? halfBits : (x) => x >>> 16);
  return Buffer.from(stored.buffer, stored.byteOffset, stored.byteLength);
}

export function safetensors(tensors: [string, TinyTensor][], dtype: Dtype): Buffer {
  const header: Config = { __metadata__: { format: 'pt' } };
  let end = 0;
  const parts = tensors.map(([name, { shape, data }]) => {
    const isBytes = data instanceof Uint8Array;
    const bytes = isBytes ? Buffer.from(data) : encode(data, dtype);
    header[name] = { dtype: isBytes ? 'U8' : dtype, shape, data_offsets: [end, (end += bytes.length)] };
    return bytes;
  });
  const json = Buffer.from(JSON.stringify(header));
  return Buffer.concat([Buffer.from(BigUint64Array.of(BigInt(json.length)).buffer), json, ...parts]);
}

export function byteTokenizer(): Config {
  // GPT-2's alphabet: a printable byte stands for itself, and the others take the characters from U+0100 on.
  let spare = 0x100;
  const characters = Array.from({ length: 256 }, (_, byte) => {
    const printable = (byte > 0x20 && byte < 0x7f) || (byte > 0xa0 && byte !== 0xad);
    return String.fromCharCode(printable ? byte : spare++);
  });
  const byteLevel = { type: 'ByteLevel', add_prefix_space: false, trim_offsets: true, use_regex: true };
  const flags = { single_word: false, lstrip: false, rstrip: false, normalized: false, special: true };
  return {
    version: '1.0',
    added_tokens: [{ id: TINY_END_TOKEN, content: '<|endoftext|>', ...flags }],
    normalizer: null,
    pre_tokenizer: byteLevel,
    post_processor: byteLevel,
    decoder: byteLevel,
    model: { type: 'BPE', vocab: Object.fromEntries(characters.map((text, id) => [text, id])), merges: [] },
  };
}

/** Writes the model into `folder`, which it creates and returns. `edit` may change the tensors first. */
export function writeTinyModel(
  folder: string,
  model: TinyModel,
  { edit }: { edit?(tensors: Map<string, TinyTensor>): void } = {},
): string {
  const { config, dtype = 'F32', shards = 1 } = model;
  const writeJson = (name: string, value: unknown): void =>
    writeFileSync(join(folder, name), JSON.stringify(value));
  const tensors = tinyTensors(model);
  edit?.(tensors);

  mkdirSync(folder, { recursive: true });
  writeJson('config.json', config);
  writeJson('tokenizer.json', byteTokenizer());
  writeJson('tokenizer_config.json', {
    tokenizer_class: 'PreTrainedTokenizerFast',
    eos_token: '<|endoftext|>',
  });

  const weightMap: Record<string, string> = {};
  for (let shard = 0; shard < shards; shard++) {
    const [number, count] = [shard + 1, shards].map((value) => String(value).padStart(5, '0'));
    const file = shards === 1 ? 'model.safetensors' : `model-${number}-of-${count}.safetensors`;
    // Dealt out in turn, so that every layer spans files.
    const held = [...tensors].filter((_, index) => index % shards === shard);
    writeFileSync(join(folder, file), safetensors(held, dtype));
    for (const [name] of held) weightMap[name] = file;
  }
  if (shards > 1) writeJson('model.safetensors.index.json', { metadata: {}, weight_map: weightMap });
  return folder;
}
