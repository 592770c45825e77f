// A model in llama.cpp's terms, read off its graph.
import type { AttentionNode, Graph, Layer, Node, Rotary } from '../runtime/graph.js';
import { poolingType } from './gguf-defaults.js';
import type { Metadata } from './gguf-file.js';
import { cannotHold, type ExportJob } from './target.js';

/** By config.json's `model_type`. */
const ARCHITECTURES = new Map(
  Object.entries({
    bert: 'bert',
    gpt2: 'gpt2',
    llama: 'llama',
    mistral: 'llama',
    qwen2: 'qwen2',
    qwen3: 'qwen3',
  }),
);

/** llama.cpp has only the tanh form of GELU, and runs BERT with it. The two differ by at most 0.0005. */
const ACTIVATIONS: Record<string, readonly string[]> = { gpt2: ['gelu-tanh'], bert: ['gelu', 'gelu-tanh'] };

const PARTS: Record<string, string> = { gamma: 'weight', beta: 'bias' };

/** By how a module's name in the checkpoint ends. The first match holds. */
const MODULES = Object.entries({
  wte: 'token_embd',
  embed_tokens: 'token_embd',
  wpe: 'position_embd',
  lm_head: 'output',
  ln_f: 'output_norm',
  norm: 'output_norm',
  ln_1: 'attn_norm',
  input_layernorm: 'attn_norm',
  c_attn: 'attn_qkv',
  q_proj: 'attn_q',
  k_proj: 'attn_k',
  v_proj: 'attn_v',
  q_norm: 'attn_q_norm',
  k_norm: 'attn_k_norm',
  'attn.c_proj': 'attn_output',
  o_proj: 'attn_output',
  ln_2: 'ffn_norm',
  post_attention_layernorm: 'ffn_norm',
  gate_proj: 'ffn_gate',
  c_fc: 'ffn_up',
  up_proj: 'ffn_up',
  'mlp.c_proj': 'ffn_down',
  down_proj: 'ffn_down',
  word_embeddings: 'token_embd',
  position_embeddings: 'position_embd',
  token_type_embeddings: 'token_types',
  'embeddings.LayerNorm': 'token_embd_norm',
  query: 'attn_q',
  key: 'attn_k',
  value: 'attn_v',
  'attention.output.dense': 'attn_output',
  'attention.output.LayerNorm': 'attn_output_norm',
  'intermediate.dense': 'ffn_up',
  'output.dense': 'ffn_down',
  'output.LayerNorm': 'layer_output_norm',
});

export interface GgufArchitecture {
  metadata: Metadata;
  /** For a tensor's name in the checkpoint. */
  nameOf(tensor: string): string;
  /** Set for the tensors whose rows llama.cpp wants with the two halves of each head interleaved. */
  interleavedHeadSize(tensor: string): number | undefined;
  /** What divides each rotary frequency. */
  frequencyFactors?: Float32Array;
}

function nodesOf<Kind extends Node['kind']>({ nodes }: Graph, kind: Kind): Extract<Node, { kind: Kind }>[] {
  return nodes.filter((node): node is Extract<Node, { kind: Kind }> => node.kind === kind);
}

/** What llama.cpp's fixed graph for the architecture has otherwise, if anything. */
function departure(name: string, graph: Graph, width: number): string | undefined {
  const attentions = nodesOf(graph, 'attention');
  const { rotary, width: queryWidth } = attentions[0]!;
  if (!(ACTIVATIONS[name] ?? ['silu']).includes(nodesOf(graph, 'activate')[0]!.function))
    return 'activation function';
  if (name !== 'bert' && attentions.some(({ bidirectional }) => bidirectional))
    return 'direction of attention';
  if (attentions.some(({ scale, headSize }) => scale !== headSize ** -0.5)) return 'scale of attention';
  if (name === 'qwen2' && queryWidth !== width) return 'size of a head';
  if (name === 'qwen3' && graph.layers().some((layer) => layer.bias)) return 'choice of biases';
  const scaling = name === 'llama' ? undefined : rotary?.scaling;
  return scaling && (scaling.kind === 'llama3' || !scaling.usual) ? 'rotary scaling' : undefined;
}

/** Llama takes a factor for each frequency, which covers every scaling. The others take a scaling by name. */
function rotaryOf(
  name: string,
  { frequencies, scale, theta, scaling }: Rotary,
): { keys: Metadata; factors?: Float32Array } {
  const keys: Metadata = {
    'rope.freq_base': ['f32', theta],
    'rope.dimension_count': ['u32', 2 * frequencies.length],
  };
  if (!scaling) return { keys };
  if (name === 'llama') {
    const factors = frequencies.map((frequency, pair) => theta ** (-pair / frequencies.length) / frequency);
    return { keys: { ...keys, 'rope.scaling.attn_factor': ['f32', scale] }, factors };
  }
  const ownScale = scaling.kind === 'yarn' ? 1 + 0.1 * Math.log(Math.max(1, scaling.factor)) : 1;
  return {
    keys: {
      ...keys,
      'rope.scaling.type': ['string', scaling.kind],
      'rope.scaling.factor': ['f32', scaling.factor],
      'rope.scaling.original_context_length': ['u32', scaling.originalContext],
      'rope.scaling.attn_factor': ['f32', scale / ownScale],
    },
  };
}

function contextOf({ model, warn }: ExportJob, attentions: readonly AttentionNode[]): number {
  const { context } = model.architecture;
  const window = Math.min(...attentions.map((node) => node.window ?? context));
  if (window >= context) return context;
  warn(
    `llama.cpp has no sliding window for this architecture, so the file's context is the window, ${window} tokens.`,
  );
  return window;
}

function namer(tables: readonly Layer[]): (tensor: string) => string {
  const isTied = !tables.some(({ role }) => role === 'embedding');
  return (tensor) => {
    const [, module, part] = /^(.*)\.(\w+)$/.exec(tensor)!;
    const index = /\.(\d+)\./.exec(tensor)?.[1];
    const [, name] = MODULES.find(([end]) => `.${module}`.endsWith(`.${end}`))!;
    return `${index ? `blk.${index}.` : ''}${name === 'output' && isTied ? 'token_embd' : name}.${PARTS[part!] ?? part}`;
  };
}

export async function ggufArchitecture(job: ExportJob, graph: Graph): Promise<GgufArchitecture> {
  const { model } = job;
  const { width, depth, vocabulary } = model.architecture;
  const name = ARCHITECTURES.get(model.checkpoint.config.model_type as string);
  const remedy = 'Export it as safetensors.';
  if (!name)
    throw cannotHold('GGUF', model, 'lowbit writes only BERT, GPT-2 and the Llama family in it', remedy);
  if (model.architecture.classifier) throw cannotHold('GGUF', model, 'it is a classifier', remedy);
  const differs = departure(name, graph, width);
  if (differs) throw cannotHold('GGUF', model, `llama.cpp's ${name} has another ${differs}`, remedy);

  const attentions = nodesOf(graph, 'attention');
  const { headSize, operands, rotary, bidirectional } = attentions[0]!;
  const { epsilon, centered } = nodesOf(graph, 'norm')[0]!;
  const { keys, factors } = rotary ? rotaryOf(name, rotary) : { keys: {}, factors: undefined };
  const own: Metadata = {
    vocab_size: ['u32', vocabulary],
    context_length: ['u32', contextOf(job, attentions)],
    block_count: ['u32', depth],
    embedding_length: ['u32', width],
    feed_forward_length: ['u32', nodesOf(graph, 'activate')[0]!.width],
    'attention.head_count': ['u32', operands[0]!.width / headSize],
    'attention.head_count_kv': ['u32', operands[1]!.width / headSize],
    'attention.key_length': ['u32', headSize],
    'attention.value_length': ['u32', headSize],
    [centered ? 'attention.layer_norm_epsilon' : 'attention.layer_norm_rms_epsilon']: ['f32', epsilon],
    'attention.causal': ['bool', bidirectional ? false : undefined],
    pooling_type: ['u32', await poolingType(job)],
    ...keys,
  };
  const types = nodesOf(graph, 'embed').find(({ index }) => index === 'type')?.layer.outputs;
  return {
    metadata: {
      'general.architecture': ['string', name],
      'tokenizer.ggml.token_type_count': ['u32', types],
      ...Object.fromEntries(Object.entries(own).map(([key, value]) => [`${name}.${key}`, value])),
    },
    nameOf: namer(graph.layers()),
    interleavedHeadSize: (tensor) =>
      name === 'llama' && /\.[qk]_proj\./.test(tensor) ? headSize : undefined,
    frequencyFactors: factors,
  };
}
