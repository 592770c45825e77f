// Llama 2 and 3, Mistral, Qwen2 and Qwen3.
import { z } from 'zod';
import type { Architecture, Graph, Value } from '../runtime/graph.js';
import { accountForConfig } from './common-fields.js';
import { type KnownFields, refuseSetting } from './fields.js';
import { decoderEnds } from './heads.js';
import { gatedMlp, preNormLayer, selfAttention } from './parts.js';
import { readRotary, ROTARY_FIELDS } from './rotary.js';
import * as common from './config.js';

export type LlamaVariant = 'llama' | 'mistral' | 'qwen2' | 'qwen3';

/** What transformers assumes where config.json is silent. */
const DEFAULTS: Record<LlamaVariant, object> = {
  llama: { max_position_embeddings: 2048 },
  mistral: { max_position_embeddings: 131072, num_key_value_heads: 8, sliding_window: 4096 },
  qwen2: { max_position_embeddings: 32768, num_key_value_heads: 32, sliding_window: 4096 },
  qwen3: { max_position_embeddings: 32768, num_key_value_heads: 32, sliding_window: 4096, head_dim: 128 },
};

const schema = z.object({
  vocab_size: common.vocabulary,
  hidden_size: common.width,
  intermediate_size: common.width,
  num_hidden_layers: common.depth,
  num_attention_heads: common.width,
  num_key_value_heads: common.width.nullish(),
  head_dim: common.width.nullish(),
  max_position_embeddings: common.contextLength,
  hidden_act: z.string().default('silu'),
  rms_norm_eps: common.epsilon.default(1e-6),
  attention_bias: z.boolean().default(false),
  mlp_bias: z.boolean().default(false),
  tie_word_embeddings: z.boolean().default(false),
  sliding_window: common.contextLength.nullish(),
  use_sliding_window: z.boolean().default(false),
  max_window_layers: z.int().min(0).default(28),
  layer_types: z.array(z.string()).nullish(),
});

/** Fields that transformers reads only for other variants, or for none, with the values that say nothing. */
const NO_WINDOWS = { use_sliding_window: [false], max_window_layers: [0] };
const IDLE: Record<LlamaVariant, KnownFields['idle']> = {
  llama: { ...NO_WINDOWS, sliding_window: [] },
  mistral: { ...NO_WINDOWS, attention_bias: [false], mlp_bias: [false] },
  qwen2: { attention_bias: [true], mlp_bias: [false] },
  qwen3: { mlp_bias: [false] },
};

const HARMLESS = ['attention_dropout', 'pretraining_tp', 'is_llama_config'];

function windowsOf(
  source: common.ModelSource,
  variant: LlamaVariant,
  config: z.infer<typeof schema>,
): (number | undefined)[] {
  const { layer_types: types, num_hidden_layers: length } = config;
  if (variant === 'llama') {
    const isPlain =
      !types || (types.length >= length && types.slice(0, length).every((kind) => kind === 'full_attention'));
    if (!isPlain) refuseSetting(source, 'layer_types', types);
    return [];
  }
  const isQwen = variant !== 'mistral';
  const window = !isQwen || config.use_sliding_window ? (config.sliding_window ?? undefined) : undefined;
  return common
    .layersOfKind(
      source,
      config,
      'sliding_attention',
      (index) => !isQwen || index >= config.max_window_layers,
    )
    .map((slides) => (slides ? window : undefined));
}

export function llama(source: common.ModelSource, variant: LlamaVariant): Architecture {
  const config = common.parseConfig(source, schema, { ...DEFAULTS[variant], ...source.config });
  const { hidden_size: width, num_attention_heads: heads, rms_norm_eps: epsilon } = config;
  const bidirectional =
    source.config.is_causal === false && source.hasModules === true && !source.savedAsVersion1;
  accountForConfig(source, bidirectional ? 'encoder' : 'decoder', {
    accounted: [...Object.keys(schema.shape), ...ROTARY_FIELDS, ...HARMLESS],
    idle: { rope_interleaved: [false], use_mrope: [false], ...IDLE[variant] },
  });
  const keyHeads = config.num_key_value_heads ?? heads;
  const headSize = config.head_dim ?? Math.floor(width / heads);
  common.checkHeads(source, headSize, heads, keyHeads);
  const { rotary, context } = readRotary(source, headSize, config.max_position_embeddings);
  const activation = common.activationFunction(source, config.hidden_act);
  const windows = windowsOf(source, variant, config);
  const outputBias = config.attention_bias && (variant === 'llama' || variant === 'qwen3');
  const inputBias = outputBias || variant === 'qwen2';
  const mlp = { inner: config.intermediate_size, activation, bias: config.mlp_bias && variant === 'llama' };

  const { root, ...ends } = decoderEnds(source, config, { bidirectional });

  function attention(graph: Graph, x: Value, name: string, index: number): Value {
    return selfAttention(graph, x, {
      name,
      heads,
      keyHeads,
      headSize,
      inputBias,
      outputBias,
      rotary,
      bidirectional,
      scale: headSize ** -0.5,
      // A bidirectional window does not count the query itself.
      window: windows[index] && windows[index] + Number(bidirectional),
      headNorm: variant === 'qwen3' ? (own, norm) => graph.rmsNorm(own, norm, epsilon, headSize) : undefined,
    });
  }

  return {
    ...ends,
    context,
    transformerLayer(graph: Graph, hidden: Value, index: number): Value {
      const name = `${root}layers.${index}`;
      return preNormLayer(
        graph,
        hidden,
        name,
        epsilon,
        (x) => attention(graph, x, `${name}.self_attn`, index),
        (x) => gatedMlp(graph, x, `${name}.mlp`, mlp),
      );
    },
  };
}
