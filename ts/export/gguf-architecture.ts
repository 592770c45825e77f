// A model in llama.cpp's terms, read off its graph.
import type { AttentionNode, Graph, Node, Rotary } from '../runtime/graph.js';
import { poolingType } from './gguf-defaults.js';
import { FAMILIES, type Family, ggufName } from './gguf-families.js';
import type { Metadata } from './gguf-file.js';
import { cannotHold, type ExportJob } from './target.js';

export interface GgufArchitecture {
  metadata: Metadata;
  /** For a tensor's name in the checkpoint. */
  nameOf(tensor: string): string;
  /** Set for the tensors whose rows llama.cpp wants with the two halves of each head interleaved. */
  interleavedHeadSize(tensor: string): number | undefined;
  /** What divides each rotary frequency, by the name of its tensor. */
  frequencyFactors: Record<string, Float32Array>;
}

function nodesOf<Kind extends Node['kind']>({ nodes }: Graph, kind: Kind): Extract<Node, { kind: Kind }>[] {
  return nodes.filter((node): node is Extract<Node, { kind: Kind }> => node.kind === kind);
}

/** llama.cpp tells Gemma 3 27B by this depth, and scales its attention by the model's width. */
const GEMMA_27B_DEPTH = 62;

/** What llama.cpp's fixed graph for the architecture has otherwise, if anything. */
function departure({ name, activations }: Family, graph: Graph, width: number): string | undefined {
  const attentions = nodesOf(graph, 'attention');
  const { width: queryWidth, headSize, bidirectional } = attentions[0]!;
  const scaledBy =
    name === 'gemma3' && attentions.length === GEMMA_27B_DEPTH ? (width * headSize) / queryWidth : headSize;
  if (!activations.includes(nodesOf(graph, 'activate')[0]!.function)) return 'activation function';
  if (bidirectional && !name.endsWith('bert')) return 'direction of attention';
  if (attentions.some(({ scale }) => scale !== scaledBy ** -0.5)) return 'scale of attention';
  if (['qwen2', 'phi3', 'nomic-bert'].includes(name) && queryWidth !== width) return 'size of a head';
  if (['qwen3', 'gemma3'].includes(name) && graph.layers().some((layer) => layer.bias))
    return 'choice of biases';
  if (name === 'gemma3' && windowPeriod(attentions) === 0) return 'pattern of windows';
  const hasOwnScaling = ({ rotary, window }: AttentionNode): boolean => {
    const { kind, usual } = rotary?.scaling ?? {};
    if (!kind || name === 'llama') return false;
    return name === 'gemma3' ? kind !== 'linear' || window !== undefined : kind === 'llama3' || !usual;
  };
  return attentions.some(hasOwnScaling) ? 'rotary scaling' : undefined;
}

/** Llama takes a factor for each frequency, which covers every scaling, and Phi two sets of them. The others take a scaling by name. */
function rotaryOf(
  name: string,
  { frequencies, scale, theta, scaling, long }: Rotary,
): { keys: Metadata; factors?: Record<string, Float32Array> } {
  const keys: Metadata = {
    'rope.freq_base': ['f32', theta],
    'rope.dimension_count': ['u32', 2 * frequencies.length],
  };
  if (!scaling) return { keys };
  const factorsOf = (own: Float32Array): Float32Array =>
    own.map((frequency, pair) => theta ** (-pair / own.length) / frequency);
  const scaled: Metadata = { ...keys, 'rope.scaling.attn_factor': ['f32', scale] };
  if (name === 'llama') return { keys: scaled, factors: { rope_freqs: factorsOf(frequencies) } };
  if (long)
    return {
      keys: { ...scaled, 'rope.scaling.original_context_length': ['u32', long.after] },
      factors: { rope_factors_short: factorsOf(frequencies), rope_factors_long: factorsOf(long.frequencies) },
    };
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

/** Every so many layers one sees all positions. 0 if the windows follow no such pattern. */
function windowPeriod(attentions: readonly AttentionNode[]): number {
  const period = attentions.findIndex(({ window }) => !window) + 1 || attentions.length + 1;
  return attentions.every(({ window }, index) => !window === ((index + 1) % period === 0)) ? period : 0;
}

/** The only family whose windows llama.cpp applies. */
function gemmaKeys({ model }: ExportJob, attentions: readonly AttentionNode[]): Metadata {
  const sliding = attentions.find(({ window }) => window);
  return {
    'attention.sliding_window': ['u32', sliding?.window],
    'attention.sliding_window_pattern': ['u32', sliding && windowPeriod(attentions)],
    'rope.freq_base_swa': ['f32', sliding?.rotary!.theta],
    final_logit_softcapping: [
      'f32',
      (model.checkpoint.config.final_logit_softcapping as number | null) ?? undefined,
    ],
  };
}

export async function ggufArchitecture(job: ExportJob, graph: Graph): Promise<GgufArchitecture> {
  const { model } = job;
  const { width, depth, vocabulary } = model.architecture;
  const type = model.checkpoint.config.model_type as string;
  const family = FAMILIES.get(type);
  const remedy = 'Export it as safetensors.';
  if (!family) throw cannotHold('GGUF', model, `lowbit does not write ${type} in it`, remedy);
  const { name } = family;
  if (model.architecture.classifier) throw cannotHold('GGUF', model, 'it is a classifier', remedy);
  const differs = departure(family, graph, width);
  if (differs) throw cannotHold('GGUF', model, `llama.cpp's ${name} has another ${differs}`, remedy);

  const attentions = nodesOf(graph, 'attention');
  const { headSize, operands, rotary, bidirectional } =
    attentions.find(({ window }) => !window) ?? attentions[0]!;
  if (rotary?.long)
    job.warn(
      `llama.cpp takes the long rotary factors for every sequence, once its context is over ${rotary.long.after} tokens.`,
    );
  const { epsilon, centered } = nodesOf(graph, 'norm')[0]!;
  const { keys, factors } = rotary ? rotaryOf(name, rotary) : { keys: {}, factors: undefined };
  const own: Metadata = {
    vocab_size: ['u32', vocabulary],
    context_length: ['u32', contextOf(job, name === 'gemma3' ? [] : attentions)],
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
    ...(name === 'gemma3' && gemmaKeys(job, attentions)),
  };
  const isTied = !graph.layers().some(({ role }) => role === 'embedding');
  const types = nodesOf(graph, 'embed').find(({ index }) => index === 'type')?.layer.outputs;
  return {
    metadata: {
      'general.architecture': ['string', name],
      'tokenizer.ggml.token_type_count': ['u32', types ?? (bidirectional ? 1 : undefined)],
      ...Object.fromEntries(Object.entries(own).map(([key, value]) => [`${name}.${key}`, value])),
    },
    nameOf: (tensor) => ggufName(family, tensor, isTied),
    interleavedHeadSize: (tensor) =>
      name === 'llama' && /\.[qk]_proj\./.test(tensor) ? headSize : undefined,
    frequencyFactors: factors ?? {},
  };
}
