// Phi-3, Phi-3.5 and Phi-4.
import { z } from 'zod';
import type { Architecture, Graph, Value } from '../runtime/graph.js';
import { accountForConfig, namesIn } from './common-fields.js';
import * as common from './config.js';
import { decoderEnds } from './heads.js';
import { preNormLayer, project } from './parts.js';
import { readRotary, ROTARY_FIELDS } from './rotary.js';

const schema = z.object({
  vocab_size: common.vocabulary.default(32064),
  hidden_size: common.width.default(3072),
  intermediate_size: common.width.default(8192),
  num_hidden_layers: common.depth.default(32),
  num_attention_heads: common.width.default(32),
  num_key_value_heads: common.width.nullish(),
  head_dim: common.width.nullish(),
  max_position_embeddings: common.contextLength.default(4096),
  hidden_act: z.string().default('silu'),
  rms_norm_eps: common.epsilon.default(1e-5),
  tie_word_embeddings: z.boolean().default(false),
  sliding_window: common.contextLength.nullish(),
});

const HARMLESS = namesIn('attention_dropout resid_pdrop embd_pdrop');

export function phi3(source: common.ModelSource): Architecture {
  const config = common.parseConfig(source, schema);
  const {
    hidden_size: width,
    intermediate_size: inner,
    num_attention_heads: heads,
    rms_norm_eps: epsilon,
  } = config;
  accountForConfig(source, 'decoder', {
    accounted: [...Object.keys(schema.shape), ...ROTARY_FIELDS, ...HARMLESS],
    idle: {
      attention_bias: [false],
      mlp_bias: [false],
      lm_head_bias: [false],
      full_attn_mod: [1],
      interpolate_factor: [1],
    },
  });
  const keyHeads = config.num_key_value_heads ?? heads;
  const headSize = config.head_dim ?? Math.floor(width / heads);
  common.checkHeads(source, headSize, heads, keyHeads);
  const { rotary, context } = readRotary(source, headSize, config.max_position_embeddings, {
    originalContext: 4096,
    partial: 1,
    kinds: { default: 'default', longrope: 'longrope', su: 'longrope', yarn: 'longrope' },
  });
  const activation = common.activationFunction(source, config.hidden_act);
  const { root, ...ends } = decoderEnds(source, config);

  function attention(graph: Graph, x: Value, name: string): Value {
    const [queryWidth, keyWidth] = [heads * headSize, keyHeads * headSize];
    const all = project(graph, x, `${name}.qkv_proj`, queryWidth + 2 * keyWidth, false);
    const mixed = graph.attention(
      graph.columns(all, 0, queryWidth),
      graph.columns(all, queryWidth, keyWidth),
      graph.columns(all, queryWidth + keyWidth, keyWidth),
      { name, headSize, scale: headSize ** -0.5, window: config.sliding_window ?? undefined, rotary },
    );
    return project(graph, mixed, `${name}.o_proj`, width, false);
  }

  function mlp(graph: Graph, x: Value, name: string): Value {
    const both = project(graph, x, `${name}.gate_up_proj`, 2 * inner, false);
    const gated = graph.activate(
      graph.columns(both, 0, inner),
      activation,
      graph.columns(both, inner, inner),
    );
    return project(graph, gated, `${name}.down_proj`, width, false);
  }

  return {
    ...ends,
    context,
    shortContext: rotary.long?.after,
    transformerLayer(graph: Graph, hidden: Value, index: number): Value {
      const name = `${root}layers.${index}`;
      return preNormLayer(
        graph,
        hidden,
        name,
        epsilon,
        (x) => attention(graph, x, `${name}.self_attn`),
        (x) => mlp(graph, x, `${name}.mlp`),
      );
    },
  };
}
