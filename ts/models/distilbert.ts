import { z } from 'zod';
import type { Architecture, Graph, Value } from '../runtime/graph.js';
import { accountForConfig, namesIn } from './common-fields.js';
import * as common from './config.js';
import { encoderHead } from './heads.js';
import { encoderTable, plainMlp, project } from './parts.js';

const schema = z.object({
  vocab_size: common.vocabulary.default(30522),
  max_position_embeddings: common.contextLength.default(512),
  dim: common.width.default(768),
  hidden_dim: common.width.default(3072),
  n_layers: common.depth.default(6),
  n_heads: common.width.default(12),
  activation: z.string().default('gelu'),
  // transformers takes these three for dim, n_layers and n_heads.
  hidden_size: common.width.optional(),
  num_hidden_layers: common.depth.optional(),
  num_attention_heads: common.width.optional(),
});

/** Sinusoidal positions are stored like learnt ones. */
const HARMLESS = namesIn(
  'dropout attention_dropout qa_dropout seq_classif_dropout sinusoidal_pos_embds tie_weights_',
);

const EPSILON = 1e-12;

export function distilbert(source: common.ModelSource): Architecture {
  const config = common.parseConfig(source, schema);
  const { hidden_size: width = config.dim, num_attention_heads: heads = config.n_heads } = config;
  const headSize = width / heads;
  const mlp = { inner: config.hidden_dim, activation: common.activationFunction(source, config.activation) };
  common.checkHeads(source, headSize, heads, heads);
  accountForConfig(source, 'encoder', { accounted: [...Object.keys(schema.shape), ...HARMLESS] });

  const root = source.hasPrefix('distilbert.') ? 'distilbert.' : '';
  const words = encoderTable(root, 'word', config.vocab_size, width);
  const positions = encoderTable(root, 'position', config.max_position_embeddings, width);

  function attention(graph: Graph, x: Value, name: string): Value {
    const part = (which: string): Value => project(graph, x, `${name}.${which}_lin`, width, true);
    const settings = { name, headSize, scale: headSize ** -0.5, bidirectional: true };
    return project(
      graph,
      graph.attention(part('q'), part('k'), part('v'), settings),
      `${name}.out_lin`,
      width,
      true,
    );
  }

  return {
    ...encoderHead(source, ['pre_classifier', 'classifier'], 'relu'),
    width,
    depth: config.num_hidden_layers ?? config.n_layers,
    vocabulary: config.vocab_size,
    context: config.max_position_embeddings,
    embed(graph: Graph): Value {
      const placed = graph.add(graph.embed(words), graph.embed(positions, 'position'));
      return graph.layerNorm(placed, `${root}embeddings.LayerNorm`, EPSILON);
    },
    transformerLayer(graph: Graph, x: Value, index: number): Value {
      const name = `${root}transformer.layer.${index}`;
      const attended = graph.add(x, attention(graph, x, `${name}.attention`));
      const first = graph.layerNorm(attended, `${name}.sa_layer_norm`, EPSILON);
      const branch = plainMlp(graph, first, [`${name}.ffn.lin1`, `${name}.ffn.lin2`], mlp);
      return graph.layerNorm(graph.add(first, branch), `${name}.output_layer_norm`, EPSILON);
    },
  };
}
