// The vision transformer, and DeiT, which has a second class token.
import { z } from 'zod';
import { LowbitError } from '../common/errors.js';
import { LIMITS } from '../common/limits.js';
import type { Classifier, Graph, Value } from '../runtime/graph.js';
import { accountForConfig, namesIn } from './common-fields.js';
import * as common from './config.js';
import { classifierOf } from './heads.js';
import { type MlpSettings, plainMlp, project, projectPrecisely } from './parts.js';
import type { PictureArchitecture } from './picture-tensors.js';

interface LayerNames {
  attention: string;
  /** Of the queries, keys and values, or of one layer for them all. */
  inputs: readonly string[];
  output: string;
  norms: readonly [string, string];
  mlp: readonly [string, string];
}

export interface VitShape {
  side: number;
  patch: number;
  width: number;
  depth: number;
  heads: number;
  mlp: MlpSettings;
  epsilon: number;
  inputBias: boolean;
  classifier: Classifier;
  names: {
    patches: string;
    positions: string;
    classTokens: readonly string[];
    norm: string;
    /** With two, each reads its own class token. */
    heads: readonly string[];
    layer(index: number): LayerNames;
  };
}

export const pictureSide = z.int().min(1).max(LIMITS.pictureSide);

export function vitOf(source: common.ModelSource, shape: VitShape): PictureArchitecture {
  const { side, patch, width, depth, heads, mlp, epsilon, classifier, names } = shape;
  const { classTokens } = names;
  const headSize = width / heads;
  common.checkHeads(source, headSize, heads, heads);
  const patchWidth = common.parseConfig(source, common.width, 3 * patch ** 2);
  if (side % patch !== 0)
    throw new LowbitError(
      'INVALID_CHECKPOINT',
      `${source.file}: expected patches of ${patch} to fill a side of ${side}.`,
    );
  const rows = classTokens.length + (side / patch) ** 2;
  const positions = { name: names.positions, outputs: rows, inputs: width, role: 'positions' } as const;

  function attention(graph: Graph, x: Value, { attention: name, inputs, output }: LayerNames): Value {
    const made = inputs.map((own) => project(graph, x, own, (3 * width) / inputs.length, shape.inputBias));
    const part = (index: number): Value =>
      made.length > 1 ? made[index]! : graph.columns(made[0]!, index * width, width);
    const settings = { name, headSize, scale: headSize ** -0.5, bidirectional: true };
    return project(graph, graph.attention(part(0), part(1), part(2), settings), output, width, true);
  }

  return {
    kind: 'encoder',
    classifier: { ...classifier, distilled: names.heads.length > 1 },
    pictures: { side, patch, leadingRows: classTokens.length },
    convolutions: [{ name: names.patches, outputs: width, channels: 3, size: patch }],
    positions: { name: names.positions, rows, width, classTokens, bias: `${names.patches}.bias` },
    width,
    depth,
    vocabulary: 0,
    context: rows,
    embed: (graph) =>
      graph.add(
        projectPrecisely(graph, graph.pixels(patchWidth), names.patches, width),
        graph.embed(positions, 'position'),
      ),
    transformerLayer(graph: Graph, x: Value, index: number): Value {
      const own = names.layer(index);
      const attended = graph.add(x, attention(graph, graph.layerNorm(x, own.norms[0], epsilon), own));
      return graph.add(
        attended,
        plainMlp(graph, graph.layerNorm(attended, own.norms[1], epsilon), own.mlp, mlp),
      );
    },
    head(graph: Graph, x: Value): Value {
      const normed = graph.layerNorm(x, names.norm, epsilon);
      const outputs = classifier.labels.length;
      const logits = names.heads.map((name) =>
        graph.linear(normed, { name, outputs, inputs: width, role: 'head', bias: true }),
      );
      return logits.length > 1 ? graph.append({ kind: 'join' }, logits, 2 * outputs) : logits[0]!;
    },
  };
}

const schema = z.object({
  hidden_size: common.width.default(768),
  intermediate_size: common.width.default(3072),
  num_hidden_layers: common.depth.default(12),
  num_attention_heads: common.width.default(12),
  hidden_act: z.string().default('gelu'),
  layer_norm_eps: common.epsilon.default(1e-12),
  image_size: pictureSide.default(224),
  patch_size: pictureSide.default(16),
  qkv_bias: z.boolean().default(true),
});

/** Of training, and of heads for other tasks. */
const HARMLESS = namesIn(
  'hidden_dropout_prob attention_probs_dropout_prob encoder_stride pooler_act pooler_output_size',
);

/** As transformers saves them. */
export function vit(source: common.ModelSource, root: 'vit' | 'deit'): PictureArchitecture {
  const config = common.parseConfig(source, schema);
  accountForConfig(source, 'encoder', {
    accounted: [...Object.keys(schema.shape), ...HARMLESS],
    fixed: { num_channels: [3] },
  });
  const hasTeacher = [source.config.architectures].flat().includes('DeiTForImageClassificationWithTeacher');
  const tokens = root === 'deit' ? ['cls_token', 'distillation_token'] : ['cls_token'];
  return vitOf(source, {
    side: config.image_size,
    patch: config.patch_size,
    width: config.hidden_size,
    depth: config.num_hidden_layers,
    heads: config.num_attention_heads,
    mlp: {
      inner: config.intermediate_size,
      activation: common.activationFunction(source, config.hidden_act),
    },
    epsilon: config.layer_norm_eps,
    inputBias: config.qkv_bias,
    classifier: classifierOf(source, 'first'),
    names: {
      patches: `${root}.embeddings.patch_embeddings.projection`,
      positions: `${root}.embeddings.position_embeddings`,
      classTokens: tokens.map((token) => `${root}.embeddings.${token}`),
      norm: `${root}.layernorm`,
      heads: hasTeacher ? ['cls_classifier', 'distillation_classifier'] : ['classifier'],
      layer(index: number): LayerNames {
        const name = `${root}.encoder.layer.${index}`;
        return {
          attention: `${name}.attention`,
          inputs: ['query', 'key', 'value'].map((part) => `${name}.attention.attention.${part}`),
          output: `${name}.attention.output.dense`,
          norms: [`${name}.layernorm_before`, `${name}.layernorm_after`],
          mlp: [`${name}.intermediate.dense`, `${name}.output.dense`],
        };
      },
    },
  });
}
