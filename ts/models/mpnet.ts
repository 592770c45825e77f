import { z } from 'zod';
import type { Architecture, Graph, Value } from '../runtime/graph.js';
import { accountForConfig } from './common-fields.js';
import * as common from './config.js';
import { encoderHead } from './heads.js';
import { encoderTable, plainMlp, project } from './parts.js';

/** transformers has these whatever the config says. */
const PAD_TOKEN = 1;
const BUCKETS = 32;

const schema = z.object({
  vocab_size: common.vocabulary.default(30527),
  hidden_size: common.width.default(768),
  intermediate_size: common.width.default(3072),
  num_hidden_layers: common.depth.default(12),
  num_attention_heads: common.width.default(12),
  // Each head has a bias for every distance.
  max_position_embeddings: z
    .int()
    .min(PAD_TOKEN + 2)
    .max(2 ** 16)
    .default(512),
  hidden_act: z.string().default('gelu'),
  layer_norm_eps: common.epsilon.default(1e-12),
  relative_attention_num_buckets: common.width.min(BUCKETS).default(BUCKETS),
});

const HARMLESS = ['hidden_dropout_prob', 'attention_probs_dropout_prob'];

/** Keys ahead take the second half of the buckets. Distances below 8 have one each, and after that two share an octave. */
function bucketOf(distance: number): number {
  const far = Math.abs(distance);
  const own = far < 8 ? far : Math.min(15, 33 - Math.clz32(far * far));
  return own + (distance > 0 ? BUCKETS / 2 : 0);
}

export function mpnet(source: common.ModelSource): Architecture {
  const config = common.parseConfig(source, schema);
  const { hidden_size: width, num_attention_heads: heads, layer_norm_eps: epsilon } = config;
  const headSize = width / heads;
  const mlp = {
    inner: config.intermediate_size,
    activation: common.activationFunction(source, config.hidden_act),
  };
  common.checkHeads(source, headSize, heads, heads);
  accountForConfig(source, 'encoder', { accounted: [...Object.keys(schema.shape), ...HARMLESS] });

  const root = source.hasPrefix('mpnet.') ? 'mpnet.' : '';
  const context = config.max_position_embeddings - PAD_TOKEN - 1;
  const words = encoderTable(root, 'word', config.vocab_size, width);
  const positions = encoderTable(root, 'position', config.max_position_embeddings, width);
  const bias = {
    name: `${root}encoder.relative_attention_bias.weight`,
    buckets: config.relative_attention_num_buckets,
    bucketOf: Int32Array.from({ length: 2 * context - 1 }, (_, at) => bucketOf(at + 1 - context)),
  };

  function attention(graph: Graph, x: Value, name: string, index: number): Value {
    const part = (which: string): Value => project(graph, x, `${name}.${which}`, width, true);
    const distanceBias = { ...bias, borrowed: index > 0 };
    const settings = { name, headSize, scale: headSize ** -0.5, bidirectional: true, distanceBias };
    return project(
      graph,
      graph.attention(part('q'), part('k'), part('v'), settings),
      `${name}.o`,
      width,
      true,
    );
  }

  return {
    ...encoderHead(source, ['classifier.dense', 'classifier.out_proj']),
    width,
    depth: config.num_hidden_layers,
    vocabulary: config.vocab_size,
    context,
    embed(graph: Graph): Value {
      const placed = graph.add(graph.embed(words), graph.embedUnpadded(positions, PAD_TOKEN));
      return graph.layerNorm(placed, `${root}embeddings.LayerNorm`, epsilon);
    },
    transformerLayer(graph: Graph, x: Value, index: number): Value {
      const name = `${root}encoder.layer.${index}`;
      const attended = graph.add(x, attention(graph, x, `${name}.attention.attn`, index));
      const first = graph.layerNorm(attended, `${name}.attention.LayerNorm`, epsilon);
      const branch = plainMlp(graph, first, [`${name}.intermediate.dense`, `${name}.output.dense`], mlp);
      return graph.layerNorm(graph.add(first, branch), `${name}.output.LayerNorm`, epsilon);
    },
  };
}
