import { z } from 'zod';
import type { Architecture, Graph, Layer, Value } from '../runtime/graph.js';
import { accountForConfig, namesIn } from './common-fields.js';
import * as common from './config.js';
import { vocabularyLayers } from './heads.js';

const schema = z.object({
  vocab_size: common.vocabulary.default(50257),
  n_positions: common.contextLength.default(1024),
  n_embd: common.width.default(768),
  n_layer: common.depth.default(12),
  n_head: common.width.default(12),
  n_inner: common.width.nullish(),
  activation_function: z.string().default('gelu_new'),
  layer_norm_epsilon: common.epsilon.default(1e-5),
  scale_attn_weights: z.boolean().default(true),
  scale_attn_by_inverse_layer_idx: z.boolean().default(false),
  tie_word_embeddings: z.boolean().default(true),
});

/** transformers takes the usual names too, and lets them win. */
const ALIASES = Object.entries({
  hidden_size: 'n_embd',
  max_position_embeddings: 'n_positions',
  num_attention_heads: 'n_head',
  num_hidden_layers: 'n_layer',
});

/** Of training and of the multiple-choice head. Attention is in FP32 already. */
const HARMLESS =
  namesIn(`resid_pdrop embd_pdrop attn_pdrop reorder_and_upcast_attn n_ctx n_special predict_special_tokens
  summary_type summary_use_proj summary_activation summary_proj_to_labels summary_first_dropout summary_last_dropout`);

export function gpt2(source: common.ModelSource): Architecture {
  const aliases = source.savedAsVersion1 ? [] : ALIASES.filter(([alias]) => alias in source.config);
  const aliased = Object.fromEntries(aliases.map(([alias, name]) => [name, source.config[alias]]));
  const config = common.parseConfig(source, schema, { ...source.config, ...aliased });
  accountForConfig(source, 'decoder', {
    accounted: [...Object.keys(schema.shape), ...aliases.map(([alias]) => alias), ...HARMLESS],
  });
  const { n_embd: width, layer_norm_epsilon: epsilon } = config;
  const inner = common.parseConfig(source, common.width, config.n_inner ?? 4 * width);
  const headSize = width / config.n_head;
  const activation = common.activationFunction(source, config.activation_function);
  common.checkHeads(source, headSize, config.n_head, config.n_head);

  const root = source.hasPrefix('transformer.') ? 'transformer.' : '';
  const positions: Layer = {
    name: `${root}wpe`,
    outputs: config.n_positions,
    inputs: width,
    role: 'positions',
  };
  const { embedding, head } = vocabularyLayers(source, `${root}wte`, {
    outputs: config.vocab_size,
    inputs: width,
    tied: config.tie_word_embeddings,
  });

  function project(graph: Graph, x: Value, name: string, outputs: number): Value {
    return graph.linear(x, { name, outputs, inputs: x.width, role: 'block', transposed: true, bias: true });
  }

  function attention(graph: Graph, x: Value, name: string, index: number): Value {
    const fused = project(graph, x, `${name}.c_attn`, 3 * width);
    const part = (which: number): Value => graph.columns(fused, which * width, width);
    const scale =
      (config.scale_attn_weights ? headSize ** -0.5 : 1) /
      (config.scale_attn_by_inverse_layer_idx ? index + 1 : 1);
    return project(
      graph,
      graph.attention(part(0), part(1), part(2), { name, headSize, scale }),
      `${name}.c_proj`,
      width,
    );
  }

  function mlp(graph: Graph, x: Value, name: string): Value {
    return project(
      graph,
      graph.activate(project(graph, x, `${name}.c_fc`, inner), activation),
      `${name}.c_proj`,
      width,
    );
  }

  return {
    kind: 'decoder',
    width,
    depth: config.n_layer,
    vocabulary: config.vocab_size,
    context: config.n_positions,
    embed: (graph) => graph.add(graph.embed(embedding), graph.embed(positions, 'position')),
    transformerLayer(graph: Graph, x: Value, index: number): Value {
      const name = `${root}h.${index}`;
      const attended = graph.add(
        x,
        attention(graph, graph.layerNorm(x, `${name}.ln_1`, epsilon), `${name}.attn`, index),
      );
      return graph.add(
        attended,
        mlp(graph, graph.layerNorm(attended, `${name}.ln_2`, epsilon), `${name}.mlp`),
      );
    },
    head: (graph, x) => graph.linear(graph.layerNorm(x, `${root}ln_f`, epsilon), head),
  };
}
