import { z } from 'zod';
import type { Architecture, Graph, Layer, Value } from '../runtime/graph.js';
import { accountForConfig, namesIn } from './common-fields.js';
import * as common from './config.js';

const schema = z.object({
  vocab_size: common.vocabulary.default(30522),
  hidden_size: common.width.default(768),
  intermediate_size: common.width.default(3072),
  num_hidden_layers: common.depth.default(12),
  num_attention_heads: common.width.default(12),
  max_position_embeddings: common.contextLength.default(512),
  type_vocab_size: common.vocabulary.default(2),
  hidden_act: z.string().default('gelu'),
  layer_norm_eps: common.epsilon.default(1e-12),
  position_embedding_type: z.string().default('absolute'),
  is_decoder: z.boolean().default(false),
});

/** Of training, and of the pooler and the heads, which embeddings do not pass through. */
const HARMLESS = namesIn(`hidden_dropout_prob attention_probs_dropout_prob classifier_dropout directionality
  pooler_fc_size pooler_num_attention_heads pooler_num_fc_layers pooler_size_per_head pooler_type`);

export function bert(source: common.ModelSource): Architecture {
  const config = common.parseConfig(source, schema);
  const { hidden_size: width, num_attention_heads: heads } = config;
  const headSize = width / heads;
  const activation = common.activationFunction(source, config.hidden_act);
  common.checkHeads(source, headSize, heads, heads);
  accountForConfig(source, 'encoder', {
    accounted: [...Object.keys(schema.shape), ...HARMLESS],
    idle: { embedding_size: [width] },
  });
  if (config.is_decoder) throw common.unsupported(source, 'option', 'is_decoder');
  if (config.position_embedding_type !== 'absolute') {
    throw common.unsupported(source, 'position embedding', config.position_embedding_type, ['absolute']);
  }

  const root = source.hasPrefix('bert.') ? 'bert.' : '';
  // The first checkpoints kept TensorFlow's names for a norm's two vectors.
  const normParts = source.hasPrefix(`${root}embeddings.LayerNorm.gamma`)
    ? (['gamma', 'beta'] as const)
    : undefined;
  const table = (name: string, outputs: number, role: Layer['role']): Layer => ({
    name: `${root}embeddings.${name}_embeddings`,
    outputs,
    inputs: width,
    role,
  });
  const words = table('word', config.vocab_size, 'embedding');
  const positions = table('position', config.max_position_embeddings, 'positions');
  const types = table('token_type', config.type_vocab_size, 'positions');

  function project(graph: Graph, x: Value, name: string, outputs: number): Value {
    return graph.linear(x, { name, outputs, inputs: x.width, role: 'block', bias: true });
  }

  function norm(graph: Graph, x: Value, name: string): Value {
    return graph.layerNorm(x, `${name}.LayerNorm`, config.layer_norm_eps, normParts);
  }

  function attention(graph: Graph, x: Value, name: string): Value {
    const part = (which: string): Value => project(graph, x, `${name}.self.${which}`, width);
    const mixed = graph.attention(part('query'), part('key'), part('value'), {
      name,
      headSize,
      scale: headSize ** -0.5,
      bidirectional: true,
    });
    return norm(graph, graph.add(x, project(graph, mixed, `${name}.output.dense`, width)), `${name}.output`);
  }

  function mlp(graph: Graph, x: Value, name: string): Value {
    const inner = graph.activate(
      project(graph, x, `${name}.intermediate.dense`, config.intermediate_size),
      activation,
    );
    return norm(graph, graph.add(x, project(graph, inner, `${name}.output.dense`, width)), `${name}.output`);
  }

  return {
    kind: 'encoder',
    width,
    depth: config.num_hidden_layers,
    vocabulary: config.vocab_size,
    context: config.max_position_embeddings,
    embed(graph: Graph): Value {
      const placed = graph.add(graph.embed(words), graph.embed(positions, 'position'));
      return norm(graph, graph.add(placed, graph.embed(types, 'zero')), `${root}embeddings`);
    },
    transformerLayer(graph: Graph, x: Value, index: number): Value {
      const name = `${root}encoder.layer.${index}`;
      return mlp(graph, attention(graph, x, `${name}.attention`), name);
    },
    head: (_, x) => x,
  };
}
