// Nomic's BERT, with rotary positions and a gated MLP, under the names that it is saved with.
import { z } from 'zod';
import type { Architecture, Graph, Value } from '../runtime/graph.js';
import { accountForConfig, namesIn } from './common-fields.js';
import * as common from './config.js';
import { encoderHead } from './heads.js';
import { encoderTable, gatedMlp, project } from './parts.js';
import { readRotary, ROTARY_FIELDS } from './rotary.js';

const schema = z.object({
  vocab_size: common.vocabulary.default(30528),
  hidden_size: common.width.default(768),
  intermediate_size: common.width.default(3072),
  num_hidden_layers: common.depth.default(12),
  num_attention_heads: common.width.default(12),
  head_dim: common.width.nullish(),
  max_position_embeddings: common.contextLength.default(2048),
  type_vocab_size: common.vocabulary.default(2),
  hidden_act: z.string().default('silu'),
  layer_norm_eps: common.epsilon.default(1e-12),
});

const HARMLESS =
  namesIn(`hidden_dropout_prob attention_probs_dropout_prob classifier_dropout attn_pdrop embd_pdrop resid_pdrop
  dense_seq_output fused_bias_fc fused_dropout_add_ln use_flash_attn use_xentropy pad_vocab_size_multiple n_positions
  max_trained_positions parallel_block_tied_norm reorder_and_upcast_attn summary_activation summary_first_dropout
  summary_proj_to_labels summary_type summary_use_proj`);

/** Of Nomic's own code, which transformers does not read. Each would be another model if it were on. */
const OFF =
  namesIn(`causal prenorm parallel_block use_rms_norm qkv_proj_bias mlp_fc1_bias mlp_fc2_bias rotary_emb_interleaved
  scale_attn_by_inverse_layer_idx`);

export function nomicBert(source: common.ModelSource): Architecture {
  const config = common.parseConfig(source, schema);
  const { hidden_size: width, num_attention_heads: heads, layer_norm_eps: epsilon } = config;
  const headSize = config.head_dim ?? width / heads;
  common.checkHeads(source, headSize, heads, heads);
  const { rotary, context } = readRotary(source, headSize, config.max_position_embeddings, { theta: 1000 });
  accountForConfig(source, 'encoder', {
    accounted: [...Object.keys(schema.shape), ...ROTARY_FIELDS, ...HARMLESS],
    fixed: {
      ...Object.fromEntries(OFF.map((name) => [name, [false]])),
      n_embd: [width],
      n_head: [heads],
      n_layer: [config.num_hidden_layers],
      n_inner: [config.intermediate_size],
      layer_norm_epsilon: [epsilon],
      activation_function: [config.hidden_act === 'silu' ? 'swiglu' : 'geglu'],
      scale_attn_weights: [true],
      rotary_emb_base: [rotary.theta],
      rotary_emb_fraction: [1],
      rotary_emb_scale_base: [],
      moe_every_n_layers: [0],
    },
    idle: { rotary_scaling_factor: [] },
  });
  const activation = common.activationFunction(source, config.hidden_act);
  const mlp = { inner: config.intermediate_size, activation, parts: ['fc12', 'fc11', 'fc2'] as const };

  const root = source.hasPrefix('nomic_bert.') ? 'nomic_bert.' : '';
  const words = encoderTable(root, 'word', config.vocab_size, width);
  const types = encoderTable(root, 'token_type', config.type_vocab_size, width);

  function attention(graph: Graph, x: Value, name: string): Value {
    const size = heads * headSize;
    const all = project(graph, x, `${name}.Wqkv`, 3 * size, false);
    const part = (which: number): Value => graph.columns(all, which * size, size);
    const settings = { name, headSize, scale: headSize ** -0.5, rotary, bidirectional: true };
    return project(
      graph,
      graph.attention(part(0), part(1), part(2), settings),
      `${name}.out_proj`,
      width,
      false,
    );
  }

  return {
    ...encoderHead(source, [`${root}pooler.dense`, 'classifier']),
    width,
    depth: config.num_hidden_layers,
    vocabulary: config.vocab_size,
    context,
    embed: (graph) =>
      graph.layerNorm(graph.add(graph.embed(words), graph.embed(types, 'type')), `${root}emb_ln`, epsilon),
    transformerLayer(graph: Graph, x: Value, index: number): Value {
      const name = `${root}encoder.layers.${index}`;
      const first = graph.layerNorm(
        graph.add(x, attention(graph, x, `${name}.attn`)),
        `${name}.norm1`,
        epsilon,
      );
      return graph.layerNorm(
        graph.add(first, gatedMlp(graph, first, `${name}.mlp`, mlp)),
        `${name}.norm2`,
        epsilon,
      );
    },
  };
}
