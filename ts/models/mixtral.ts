// Mixtral and Qwen3's mixtures: Llama's decoder layers, with experts for an MLP.
import { z } from 'zod';
import type { Architecture, Graph, Value } from '../runtime/graph.js';
import { accountForConfig, ROUTER_TRAINING } from './common-fields.js';
import * as common from './config.js';
import { decoderEnds } from './heads.js';
import { expertMlps, gatedMlp, preNormLayer, projectPrecisely, selfAttention } from './parts.js';
import { readRotary, ROTARY_FIELDS } from './rotary.js';

const shared = z.object({
  vocab_size: common.vocabulary,
  hidden_size: common.width,
  intermediate_size: common.width,
  num_hidden_layers: common.depth,
  num_attention_heads: common.width,
  head_dim: common.width.nullish(),
  hidden_act: z.string().default('silu'),
  tie_word_embeddings: z.boolean().default(false),
  // Two names for one number.
  num_experts: common.experts.optional(),
  num_local_experts: common.experts.optional(),
});

const mixtralSchema = shared.extend({
  num_key_value_heads: common.width.nullable().default(8),
  max_position_embeddings: common.contextLength.default(131072),
  rms_norm_eps: common.epsilon.default(1e-5),
  sliding_window: common.contextLength.nullish(),
  num_experts_per_tok: common.experts.default(2),
});

const qwenSchema = shared.extend({
  num_key_value_heads: common.width.default(4),
  max_position_embeddings: common.contextLength.default(32768),
  rms_norm_eps: common.epsilon.default(1e-6),
  attention_bias: z.boolean().default(false),
  use_sliding_window: z.boolean().default(false),
  sliding_window: common.contextLength.nullable().default(4096),
  num_experts_per_tok: common.experts.default(8),
  moe_intermediate_size: common.width.default(768),
  norm_topk_prob: z.boolean().default(false),
  decoder_sparse_step: z.int().min(1).default(1),
  mlp_only_layers: z.array(z.int()).nullish(),
});

export function mixtral(source: common.ModelSource, variant: 'mixtral' | 'qwen3_moe'): Architecture {
  const qwen = variant === 'qwen3_moe' ? common.parseConfig(source, qwenSchema) : undefined;
  const config = qwen ?? common.parseConfig(source, mixtralSchema);
  const known = Object.keys((qwen ? qwenSchema : mixtralSchema).shape);
  accountForConfig(source, 'decoder', {
    accounted: [...known, ...ROTARY_FIELDS, ...ROUTER_TRAINING, 'attention_dropout', 'max_window_layers'],
  });
  const { num_attention_heads: heads, rms_norm_eps: epsilon, num_experts_per_tok: chosen } = config;
  const keyHeads = config.num_key_value_heads ?? heads;
  const headSize = config.head_dim ?? Math.floor(config.hidden_size / heads);
  const count = config.num_local_experts ?? config.num_experts ?? (qwen ? 128 : 8);
  common.checkHeads(source, headSize, heads, keyHeads);
  common.checkExperts(source, count, chosen, config.num_hidden_layers);
  const { rotary, context } = readRotary(source, headSize, config.max_position_embeddings, {
    theta: qwen ? 1e4 : 1e6,
  });
  const dense = {
    inner: config.intermediate_size,
    activation: common.activationFunction(source, config.hidden_act),
  };
  const expert = qwen
    ? { ...dense, inner: qwen.moe_intermediate_size }
    : { ...dense, parts: ['w1', 'w3', 'w2'] as const };
  const { root, ...ends } = decoderEnds(source, config);

  function attention(graph: Graph, x: Value, name: string): Value {
    return selfAttention(graph, x, {
      name,
      heads,
      keyHeads,
      headSize,
      rotary,
      scale: headSize ** -0.5,
      window: qwen?.use_sliding_window === false ? undefined : (config.sliding_window ?? undefined),
      inputBias: qwen?.attention_bias,
      outputBias: qwen?.attention_bias,
      headNorm: qwen && ((own, norm) => graph.rmsNorm(own, norm, epsilon, headSize)),
    });
  }

  function mlp(graph: Graph, x: Value, name: string, index: number): Value {
    if (qwen && (qwen.mlp_only_layers?.includes(index) || (index + 1) % qwen.decoder_sparse_step > 0))
      return gatedMlp(graph, x, name, dense);
    const logits = projectPrecisely(graph, x, `${name}.gate`, count);
    const weights = graph.route(logits, { chosen, normalized: qwen?.norm_topk_prob ?? true });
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
        epsilon,
        (x) => attention(graph, x, `${name}.self_attn`),
        (x) => mlp(graph, x, `${name}.${qwen ? 'mlp' : 'block_sparse_moe'}`, index),
      );
    },
  };
}
