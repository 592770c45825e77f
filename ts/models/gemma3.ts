// Gemma 3's text model, and EmbeddingGemma.
import { z } from 'zod';
import type { Architecture, Graph, Rotary, Value } from '../runtime/graph.js';
import { accountForConfig, namesIn } from './common-fields.js';
import * as common from './config.js';
import { decoderEnds } from './heads.js';
import { gatedMlp, selfAttention } from './parts.js';
import { readRotary } from './rotary.js';

const fields = z.record(z.string(), z.unknown());

const schema = z.object({
  vocab_size: common.vocabulary.default(262208),
  hidden_size: common.width.default(2304),
  intermediate_size: common.width.default(9216),
  num_hidden_layers: common.depth.default(26),
  num_attention_heads: common.width.default(8),
  num_key_value_heads: common.width.default(4),
  head_dim: common.width.default(256),
  max_position_embeddings: common.contextLength.default(131072),
  hidden_activation: z.string().default('gelu_pytorch_tanh'),
  rms_norm_eps: common.epsilon.default(1e-6),
  attention_bias: z.boolean().default(false),
  tie_word_embeddings: z.boolean().default(true),
  query_pre_attn_scalar: z.number().positive().default(256),
  sliding_window: common.contextLength.nullable().default(4096),
  sliding_window_pattern: z.int().min(1).default(6),
  layer_types: z.array(z.string()).nullish(),
  final_logit_softcapping: z.number().positive().nullish(),
  use_bidirectional_attention: z.boolean().nullish(),
  rope_theta: z.number().default(1e6),
  rope_local_base_freq: z.number().default(1e4),
  rope_scaling: fields.nullish(),
  rope_parameters: z
    .strictObject({ full_attention: fields.nullish(), sliding_attention: fields.nullish() })
    .nullish(),
});

const HARMLESS = namesIn('attention_dropout cache_implementation _sliding_window_pattern');

function rotaryOf(source: common.ModelSource, config: z.infer<typeof schema>, slides: boolean): Rotary {
  const { full_attention: full, sliding_attention: sliding } = config.rope_parameters ?? {};
  const own = slides
    ? { rope_theta: config.rope_local_base_freq, rope_parameters: sliding }
    : { rope_theta: config.rope_theta, rope_parameters: { ...full, ...config.rope_scaling } };
  return readRotary({ ...source, config: own }, config.head_dim, config.max_position_embeddings).rotary;
}

export function gemma3(source: common.ModelSource): Architecture {
  const config = common.parseConfig(source, schema);
  const {
    hidden_size: width,
    num_attention_heads: heads,
    head_dim: headSize,
    rms_norm_eps: epsilon,
  } = config;
  const { num_key_value_heads: keyHeads, attention_bias: bias, sliding_window: span } = config;
  const bidirectional = config.use_bidirectional_attention ?? false;
  accountForConfig(source, bidirectional ? 'encoder' : 'decoder', {
    accounted: [...Object.keys(schema.shape), ...HARMLESS],
    idle: { attn_logit_softcapping: [], hidden_act: [config.hidden_activation] },
  });
  common.checkHeads(source, headSize, heads, keyHeads);
  const mlp = {
    inner: config.intermediate_size,
    activation: common.activationFunction(source, config.hidden_activation),
  };
  const slides = common.layersOfKind(
    source,
    config,
    'sliding_attention',
    (index) => (index + 1) % config.sliding_window_pattern > 0,
  );
  const rotaries = [false, true].map((sliding) => rotaryOf(source, config, sliding));
  // A bidirectional window has half of its span on each side.
  const window = span === null ? undefined : bidirectional ? Math.floor(span / 2) + 1 : span;
  const cap = config.final_logit_softcapping ?? undefined;
  const { root, ...ends } = decoderEnds(source, config, { bidirectional, cap, norm: 'offsetRmsNorm' });

  function attention(graph: Graph, x: Value, name: string, sliding: boolean): Value {
    return selfAttention(graph, x, {
      name,
      heads,
      keyHeads,
      headSize,
      inputBias: bias,
      outputBias: bias,
      scale: config.query_pre_attn_scalar ** -0.5,
      window: sliding ? window : undefined,
      rotary: rotaries[Number(sliding)],
      bidirectional,
      headNorm: (own, norm) => graph.offsetRmsNorm(own, norm, epsilon, headSize),
    });
  }

  return {
    ...ends,
    context: config.max_position_embeddings,
    embed: (graph) => graph.scale(ends.embed(graph), Math.sqrt(width)),
    transformerLayer(graph: Graph, x: Value, index: number): Value {
      const name = `${root}layers.${index}`;
      const norm = (value: Value, place: string): Value =>
        graph.offsetRmsNorm(value, `${name}.${place}_layernorm`, epsilon);
      const mixed = attention(graph, norm(x, 'input'), `${name}.self_attn`, slides[index]!);
      const attended = graph.add(x, norm(mixed, 'post_attention'));
      const branch = gatedMlp(graph, norm(attended, 'pre_feedforward'), `${name}.mlp`, mlp);
      return graph.add(attended, norm(branch, 'post_feedforward'));
    },
  };
}
