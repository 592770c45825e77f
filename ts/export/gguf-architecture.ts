// A model in llama.cpp's terms, read off its graph.
import type { AttentionNode, Graph, Layer, NodeOf, Rotary } from '../runtime/graph.js';
import { poolingType } from './gguf-defaults.js';
import { departure, windowPeriod } from './gguf-departures.js';
import { FAMILIES, type Family, ggufName } from '../models/gguf/families.js';
import type { Metadata } from './gguf-file.js';
import { DeltaHeads, fromFirstPosition, interleavedHeads, type Order } from '../models/gguf/order.js';
import { FORMATS } from '../formats/table.js';
import { packedLayout } from '../runtime/tensors.js';
import { cannotHold, type ExportJob } from './target.js';

export interface GgufArchitecture {
  metadata: Metadata;
  /** For a tensor's name in the checkpoint. */
  nameOf(tensor: string): string;
  /** For the same, and its number of rows. Nothing if the order stays. */
  orderOf(tensor: string, rows: number): Order | undefined;
  /** What divides each rotary frequency, by the name of its tensor. */
  frequencyFactors: Record<string, Float32Array>;
}

/** The factor of a pair that does not turn. */
const STANDING_STILL = 1e30;

/** Llama and Gemma 4 take a factor for each frequency, which covers every scaling, and Phi two sets of them. The others take a scaling by name. */
function rotaryOf(
  name: string,
  { frequencies, scale, theta, scaling, long }: Rotary,
): { keys: Metadata; factors?: Record<string, Float32Array> } {
  const keys: Metadata = {
    'rope.freq_base': ['f32', theta],
    'rope.dimension_count': ['u32', 2 * frequencies.length],
  };
  if (!scaling && name !== 'gemma4') return { keys };
  const factorsOf = (own: Float32Array): Float32Array =>
    own.map((frequency, pair) => Math.min(theta ** (-pair / own.length) / frequency, STANDING_STILL));
  const scaled: Metadata = { ...keys, 'rope.scaling.attn_factor': ['f32', scale] };
  if (name === 'llama' || name === 'gemma4' || !scaling)
    return { keys: scaled, factors: { rope_freqs: factorsOf(frequencies) } };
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

/** Of the families whose windows llama.cpp applies. */
function windowKeys({ model }: ExportJob, name: string, attentions: readonly AttentionNode[]): Metadata {
  const sliding = attentions.find(({ window }) => window);
  const keys: Metadata = {
    'attention.sliding_window': ['u32', sliding?.window],
    'attention.sliding_window_pattern': ['u32', sliding && windowPeriod(attentions)],
    'rope.freq_base_swa': ['f32', sliding?.rotary!.theta],
    final_logit_softcapping: ['f32', (model.checkpoint.config.final_logit_softcapping as number | null) ?? 0],
  };
  if (name === 'gemma3') return keys;
  return {
    ...keys,
    'attention.sliding_window': ['u32', sliding?.window ?? model.architecture.context],
    'attention.sliding_window_pattern': ['bool', attentions.map(({ window }) => window !== undefined)],
  };
}

function gemma4Keys(graph: Graph, attentions: readonly AttentionNode[]): Metadata {
  const { headSize } = attentions.find(({ window }) => window) ?? attentions[0]!;
  const endingIn = (end: string): Layer[] => graph.layers().filter(({ name }) => name.endsWith(end));
  return {
    feed_forward_length: ['u32', endingIn('.mlp.up_proj').map(({ outputs }) => outputs)],
    embedding_length_per_layer_input: ['u32', endingIn('.per_layer_input_gate')[0]?.outputs ?? 0],
    'attention.head_count_kv': ['u32', attentions.map((node) => node.operands[1]!.width / node.headSize)],
    'attention.shared_kv_layers': ['u32', attentions.length - graph.attentionNames().length],
    'attention.key_length_swa': ['u32', headSize],
    'attention.value_length_swa': ['u32', headSize],
    'rope.dimension_count_swa': ['u32', headSize],
  };
}

function expertKeys(graph: Graph): Metadata {
  const [router] = graph.nodesOf('route');
  const innerOf = (routed: boolean): number | undefined =>
    graph
      .nodesOf('experts')
      .find(({ operands }) => (operands[1]!.node.kind === 'route') === routed)
      ?.experts[0]!.graph.nodesOf('activate')[0]!.width;
  return {
    expert_count: ['u32', router?.width],
    expert_used_count: ['u32', router?.chosen],
    expert_feed_forward_length: ['u32', innerOf(true)],
    expert_shared_feed_forward_length: ['u32', innerOf(false)],
  };
}

function deltaHeadsOf({ model, warn }: ExportJob, graph: Graph, delta: NodeOf<'delta'>): DeltaHeads {
  const cutsBlocks = graph.layers().some((layer) => {
    const layout = layer.name.endsWith('.out_proj') ? packedLayout(model, layer) : undefined;
    return layout && delta.keySize % (FORMATS[layout.format].gguf?.weights ?? 1) !== 0;
  });
  const copies = cutsBlocks && delta.width > delta.operands[1]!.width;
  if (copies)
    warn(
      'The blocks of "out_proj" span several heads, so the file repeats the delta rule\'s key heads. It is smaller with q4_0 or q8_0 there.',
    );
  return new DeltaHeads(delta, copies);
}

function deltaKeys(graph: Graph, { keyHeads }: DeltaHeads, pairs: number): Metadata {
  const { keySize, width } = graph.nodesOf('delta')[0]!;
  const mixers = graph.nodes.filter(({ kind }) => kind === 'delta' || kind === 'attention');
  return {
    'attention.recurrent_layers': ['bool', mixers.map(({ kind }) => kind === 'delta')],
    // The pairs go to an image's three positions in turn. For text those are equal.
    'rope.dimension_sections': ['i32', [...[2, 1, 0].map((extra) => Math.floor((pairs + extra) / 3)), 0]],
    'ssm.conv_kernel': ['u32', graph.nodesOf('convolve')[0]!.taps],
    'ssm.inner_size': ['u32', width],
    'ssm.state_size': ['u32', keySize],
    'ssm.time_step_rank': ['u32', width / keySize],
    'ssm.group_count': ['u32', keyHeads],
  };
}

function checkedFamily({ model }: ExportJob, graph: Graph, width: number): Family {
  const type = model.checkpoint.config.model_type as string;
  const family = FAMILIES.get(type);
  const remedy = 'Export it as safetensors.';
  if (!family) throw cannotHold('GGUF', model, `lowbit does not write ${type} in it`, remedy);
  if (model.architecture.classifier && !family.classifies)
    throw cannotHold('GGUF', model, 'it is a classifier', remedy);
  const differs = departure(family, graph, width);
  if (differs) throw cannotHold('GGUF', model, `llama.cpp's ${family.name} has another ${differs}`, remedy);
  return family;
}

export async function ggufArchitecture(job: ExportJob, graph: Graph): Promise<GgufArchitecture> {
  const { depth, vocabulary, classifier } = job.model.architecture;
  const lookups = graph.nodesOf('embed');
  const { width } = lookups[0]!;
  const family = checkedFamily(job, graph, width);
  const { name } = family;
  const attentions = graph.nodesOf('attention');
  const { headSize, operands, rotary, bidirectional } =
    attentions.find(({ window }) => !window) ?? attentions[0]!;
  if (rotary?.long)
    job.warn(
      `llama.cpp takes the long rotary factors for every sequence, once its context is over ${rotary.long.after} tokens.`,
    );
  if (name === 'gpt-oss' && rotary!.scaling?.untruncated)
    job.warn("llama.cpp ends YaRN's ramp at whole pairs, so some rotary frequencies differ a little.");
  const { epsilon, centered } = graph.nodesOf('norm')[0]!;
  const { keys, factors } = rotary ? rotaryOf(name, rotary) : { keys: {}, factors: undefined };
  const hasWindows = ['gemma3', 'gemma4', 'gpt-oss'].includes(name);
  const [delta] = graph.nodesOf('delta');
  const deltaHeads = delta && deltaHeadsOf(job, graph, delta);
  const way = graph
    .layers()
    .find((layer) =>
      /\.ffn_down(_exps)?\./.test(ggufName(family, `${layer.siblings ?? layer.name}.weight`, false)),
    );
  const own: Metadata = {
    vocab_size: ['u32', vocabulary],
    context_length: ['u32', contextOf(job, hasWindows ? [] : attentions)],
    block_count: ['u32', depth],
    embedding_length: ['u32', width],
    feed_forward_length: ['u32', way!.inputs],
    'attention.head_count': ['u32', operands[0]!.width / headSize],
    'attention.head_count_kv': ['u32', operands[1]!.width / headSize],
    'attention.key_length': ['u32', headSize],
    'attention.value_length': ['u32', headSize],
    [centered ? 'attention.layer_norm_epsilon' : 'attention.layer_norm_rms_epsilon']: ['f32', epsilon],
    'attention.causal': ['bool', bidirectional ? false : undefined],
    pooling_type: ['u32', await poolingType(job)],
    'classifier.output_labels': ['string', classifier?.labels],
    ...keys,
    ...expertKeys(graph),
    ...(hasWindows && windowKeys(job, name, attentions)),
    ...(name === 'gemma4' && gemma4Keys(graph, attentions)),
    ...(deltaHeads && deltaKeys(graph, deltaHeads, rotary!.frequencies.length)),
  };
  const isTied = lookups[0]!.layer.role === 'head';
  const types = lookups.find(({ index }) => index === 'type')?.layer.outputs;
  const positions = lookups.find(({ padToken }) => padToken !== undefined);
  return {
    metadata: {
      'general.architecture': ['string', name],
      'tokenizer.ggml.token_type_count': ['u32', types ?? (bidirectional ? 1 : undefined)],
      ...Object.fromEntries(Object.entries(own).map(([key, value]) => [`${name}.${key}`, value])),
    },
    nameOf: (tensor) => ggufName(family, tensor, isTied),
    orderOf(tensor: string, rows: number): Order | undefined {
      if (name === 'llama' && /\.[qk]_proj\./.test(tensor)) return interleavedHeads(rows, headSize);
      if (positions && tensor === `${positions.layer.name}.weight`)
        return fromFirstPosition(rows, positions.padToken!);
      return deltaHeads?.orderOf(tensor);
    },
    frequencyFactors: factors ?? {},
  };
}
