// OpenAI's gpt-oss: experts with clamped gates, and attention with sinks.
import { z } from 'zod';
import type { Architecture, Graph, Value } from '../runtime/graph.js';
import { accountForConfig, ROUTER_TRAINING } from './common-fields.js';
import * as common from './config.js';
import { decoderEnds } from './heads.js';
import { expertMlps, type MlpSettings, preNormLayer, projectPrecisely, selfAttention } from './parts.js';
import { readRotary, ROTARY_FIELDS } from './rotary.js';

const schema = z.object({
  vocab_size: common.vocabulary.default(201088),
  hidden_size: common.width.default(2880),
  intermediate_size: common.width.default(2880),
  num_hidden_layers: common.depth.default(36),
  num_attention_heads: common.width.default(64),
  num_key_value_heads: common.width.nullable().default(8),
  head_dim: common.width.nullable().default(64),
  max_position_embeddings: common.contextLength.default(131072),
  rms_norm_eps: common.epsilon.default(1e-5),
  attention_bias: z.boolean().default(true),
  tie_word_embeddings: z.boolean().default(false),
  sliding_window: common.contextLength.nullable().default(128),
  layer_types: z.array(z.string()).nullish(),
  num_local_experts: common.experts.default(128),
  num_experts_per_tok: common.experts.default(4),
  swiglu_alpha: z.number().default(1.702),
  swiglu_limit: z.number().positive().default(7),
});

const USUAL_SCALING = {
  rope_type: 'yarn',
  factor: 32,
  truncate: false,
  original_max_position_embeddings: 4096,
};

export function gptOss(source: common.ModelSource): Architecture {
  const config = common.parseConfig(source, schema);
  const { num_attention_heads: heads, num_local_experts: count, num_experts_per_tok: chosen } = config;
  accountForConfig(source, 'decoder', {
    accounted: [
      ...Object.keys(schema.shape),
      ...ROTARY_FIELDS,
      ...ROUTER_TRAINING,
      'attention_dropout',
      'initial_context_length',
    ],
    idle: { hidden_act: ['silu'], experts_per_token: [chosen] },
    fixed: { num_experts: [count] },
  });
  const keyHeads = config.num_key_value_heads ?? heads;
  const headSize = config.head_dim ?? Math.floor(config.hidden_size / heads);
  common.checkHeads(source, headSize, heads, keyHeads);
  common.checkExperts(source, count, chosen, config.num_hidden_layers);
  const scaled = {
    ...source,
    config: { ...source.config, rope_parameters: source.config.rope_parameters ?? USUAL_SCALING },
  };
  const { rotary, context } = readRotary(scaled, headSize, config.max_position_embeddings, { theta: 150000 });
  const slides = common.layersOfKind(source, config, 'sliding_attention', (index) => index % 2 === 0);
  const expert: MlpSettings = {
    inner: config.intermediate_size,
    activation: 'silu',
    clamped: { limit: config.swiglu_limit, slope: config.swiglu_alpha },
    bias: true,
  };
  const { root, ...ends } = decoderEnds(source, config);

  function attention(graph: Graph, x: Value, name: string, sliding: boolean): Value {
    return selfAttention(graph, x, {
      name,
      heads,
      keyHeads,
      headSize,
      rotary,
      scale: headSize ** -0.5,
      window: sliding ? (config.sliding_window ?? undefined) : undefined,
      sinks: `${name}.sinks`,
      inputBias: config.attention_bias,
      outputBias: config.attention_bias,
    });
  }

  function mlp(graph: Graph, x: Value, name: string): Value {
    const weights = graph.route(projectPrecisely(graph, x, `${name}.router`, count, true), {
      chosen,
      normalized: true,
    });
    return expertMlps(graph, x, weights, `${name}.experts`, expert);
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
        config.rms_norm_eps,
        (x) => attention(graph, x, `${name}.self_attn`, slides[index]!),
        (x) => mlp(graph, x, `${name}.mlp`),
      );
    },
  };
}
