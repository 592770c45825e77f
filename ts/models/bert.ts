// BERT, RoBERTa and XLM-RoBERTa.
import { z } from 'zod';
import type { Architecture, Graph, Value } from '../runtime/graph.js';
import { accountForConfig, namesIn } from './common-fields.js';
import * as common from './config.js';
import { encoderHead } from './heads.js';
import { encoderTable, plainMlp, project } from './parts.js';

export type BertVariant = 'bert' | 'roberta' | 'xlm-roberta';

const schema = z.object({
  vocab_size: common.vocabulary,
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

/** Of training, and of a pooler that transformers builds the same way whatever they say. */
const HARMLESS = namesIn(`hidden_dropout_prob attention_probs_dropout_prob classifier_dropout directionality
  pooler_fc_size pooler_num_attention_heads pooler_num_fc_layers pooler_size_per_head pooler_type`);

export function bert(source: common.ModelSource, variant: BertVariant): Architecture {
  const defaults = { vocab_size: variant === 'roberta' ? 50265 : 30522 };
  const config = common.parseConfig(source, schema, { ...defaults, ...source.config });
  const { hidden_size: width, num_attention_heads: heads, max_position_embeddings: places } = config;
  const headSize = width / heads;
  const mlp = {
    inner: config.intermediate_size,
    activation: common.activationFunction(source, config.hidden_act),
  };
  common.checkHeads(source, headSize, heads, heads);
  accountForConfig(source, 'encoder', {
    accounted: [...Object.keys(schema.shape), ...HARMLESS],
    idle: { embedding_size: [width] },
  });
  if (config.is_decoder) throw common.unsupported(source, 'option', 'is_decoder');
  if (config.position_embedding_type !== 'absolute') {
    throw common.unsupported(source, 'position embedding', config.position_embedding_type, ['absolute']);
  }
  const padSchema = z.object({
    pad_token_id: z
      .int()
      .min(0)
      .max(places - 2)
      .default(1),
  });
  const padToken = variant === 'bert' ? undefined : common.parseConfig(source, padSchema).pad_token_id;

  const root = ['bert.', 'roberta.'].find((prefix) => source.hasPrefix(prefix)) ?? '';
  // The first checkpoints kept TensorFlow's names for a norm's two vectors.
  const normParts = source.hasPrefix(`${root}embeddings.LayerNorm.gamma`)
    ? (['gamma', 'beta'] as const)
    : undefined;
  const words = encoderTable(root, 'word', config.vocab_size, width);
  const positions = encoderTable(root, 'position', places, width);
  const types = encoderTable(root, 'token_type', config.type_vocab_size, width);

  function norm(graph: Graph, x: Value, name: string): Value {
    return graph.layerNorm(x, `${name}.LayerNorm`, config.layer_norm_eps, normParts);
  }

  function attention(graph: Graph, x: Value, name: string): Value {
    const part = (which: string): Value => project(graph, x, `${name}.self.${which}`, width, true);
    const settings = { name, headSize, scale: headSize ** -0.5, bidirectional: true };
    const mixed = graph.attention(part('query'), part('key'), part('value'), settings);
    return project(graph, mixed, `${name}.output.dense`, width, true);
  }

  return {
    ...encoderHead(
      source,
      variant === 'bert'
        ? [`${root}pooler.dense`, 'classifier']
        : ['classifier.dense', 'classifier.out_proj'],
    ),
    width,
    depth: config.num_hidden_layers,
    vocabulary: config.vocab_size,
    context: places - 1 - (padToken ?? -1),
    embed(graph: Graph): Value {
      const placed = graph.add(
        graph.embed(words),
        padToken === undefined
          ? graph.embed(positions, 'position')
          : graph.embedUnpadded(positions, padToken),
      );
      return norm(graph, graph.add(placed, graph.embed(types, 'type')), `${root}embeddings`);
    },
    transformerLayer(graph: Graph, x: Value, index: number): Value {
      const name = `${root}encoder.layer.${index}`;
      const attended = graph.add(x, attention(graph, x, `${name}.attention`));
      const first = norm(graph, attended, `${name}.attention.output`);
      const branch = plainMlp(graph, first, [`${name}.intermediate.dense`, `${name}.output.dense`], mlp);
      return norm(graph, graph.add(first, branch), `${name}.output`);
    },
  };
}
