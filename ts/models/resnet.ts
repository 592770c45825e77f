// ResNet, with its stride on the 3 x 3 convolutions or on the first of a block.
import { z } from 'zod';
import { LowbitError } from '../common/errors.js';
import type { Classifier, Graph, Value } from '../runtime/graph.js';
import { accountForConfig } from './common-fields.js';
import * as common from './config.js';
import { classifierOf } from './heads.js';
import type { Convolution, PictureArchitecture } from './picture-tensors.js';

/** A convolution's name, and its batch norm's. */
type Names = readonly [string, string];

export interface ResnetShape {
  side: number;
  stemWidth: number;
  /** `inner` is the width inside a bottleneck. Without it, a block has two 3 x 3 convolutions. */
  stages: readonly { depth: number; width: number; inner?: number; stride: number }[];
  /** Whether a bottleneck's first convolution takes its stride. */
  stridesFirst?: boolean;
  classifier: Classifier;
  names: { stem: Names; head: string; part(stage: number, block: number, part: number | 'shortcut'): Names };
}

interface Step extends Convolution {
  stride: number;
}

function stepOf([name, norm]: Names, channels: number, outputs: number, size: number, stride: number): Step {
  return { name, norm, channels, outputs, size, stride };
}

function convolve(graph: Graph, x: Value, { name, outputs, size, stride }: Step, precise = false): Value {
  const patches = graph.patches(x, { size, stride, padding: size >> 1 });
  return graph.linear(patches, { name, outputs, inputs: patches.width, role: 'block', bias: true, precise });
}

export function resnetOf(source: common.ModelSource, shape: ResnetShape): PictureArchitecture {
  const { side, stemWidth, stages, stridesFirst, classifier, names } = shape;
  const stem = stepOf(names.stem, 3, stemWidth, 7, 2);
  let [channels, across] = [stemWidth, Math.ceil(side / 4)];
  let most = channels * across ** 2;
  const blocks = stages.flatMap(({ depth, width, inner, stride: ofStage }, stage) =>
    Array.from({ length: depth }, (_, block) => {
      const [inputs, stride] = [channels, block === 0 ? ofStage : 1];
      const named = (part: number | 'shortcut'): Names => names.part(stage, block, part);
      [channels, across] = [width, Math.ceil(across / stride)];
      most = Math.max(most, channels * across ** 2);
      const branch = inner
        ? [
            stepOf(named(0), inputs, inner, 1, stridesFirst ? stride : 1),
            stepOf(named(1), inner, inner, 3, stridesFirst ? 1 : stride),
            stepOf(named(2), inner, width, 1, 1),
          ]
        : [stepOf(named(0), inputs, width, 3, stride), stepOf(named(1), width, width, 3, 1)];
      const reshapes = inputs !== width || stride > 1;
      return { branch, shortcut: reshapes ? stepOf(named('shortcut'), inputs, width, 1, stride) : undefined };
    }),
  );
  const convolutions = [stem, ...blocks.flatMap(({ branch, shortcut }) => branch.concat(shortcut ?? []))];
  for (const { channels: inputs, size } of convolutions)
    common.parseConfig(source, common.width, inputs * size ** 2);
  common.parseConfig(source, common.depth, blocks.length);

  return {
    kind: 'encoder',
    classifier,
    pictures: { side, patch: 1, leadingRows: 0 },
    convolutions,
    width: most,
    depth: blocks.length,
    vocabulary: 0,
    context: 1,
    embed(graph: Graph): Value {
      // The stem is a small part of the weights, and all else rests on it.
      const x = graph.activate(convolve(graph, graph.pixels(3, side ** 2), stem, true), 'relu');
      return graph.patches(x, { size: 3, stride: 2, padding: 1 }, 'largest');
    },
    transformerLayer(graph: Graph, x: Value, index: number): Value {
      const { branch, shortcut } = blocks[index]!;
      const kept = shortcut ? convolve(graph, x, shortcut) : x;
      let y = x;
      for (const [part, step] of branch.entries())
        y = convolve(graph, part ? graph.activate(y, 'relu') : y, step);
      return graph.activate(graph.add(kept, y), 'relu');
    },
    head(graph: Graph, x: Value): Value {
      const pooled = graph.patches(x, { size: across, stride: 1, padding: 0 }, 'mean');
      const outputs = classifier.labels.length;
      return graph.linear(pooled, { name: names.head, outputs, inputs: x.width, role: 'head', bias: true });
    },
  };
}

const schema = z.object({
  embedding_size: common.width.default(64),
  hidden_sizes: z.array(common.width).min(1).max(8).default([256, 512, 1024, 2048]),
  depths: z.array(common.depth).min(1).max(8).default([3, 4, 6, 3]),
  layer_type: z.enum(['basic', 'bottleneck']).default('bottleneck'),
  downsample_in_first_stage: z.boolean().default(false),
  downsample_in_bottleneck: z.boolean().default(false),
});

function layerNames(name: string): Names {
  return [`${name}.convolution`, `${name}.normalization`];
}

/** As transformers saves it. */
export function resnet(source: common.ModelSource): PictureArchitecture {
  const config = common.parseConfig(source, schema);
  const { hidden_sizes: widths, depths } = config;
  accountForConfig(source, 'encoder', {
    accounted: [...Object.keys(schema.shape), 'out_features', 'out_indices', 'stage_names'],
    fixed: { num_channels: [3], hidden_act: ['relu'] },
  });
  if (widths.length !== depths.length)
    throw new LowbitError('INVALID_CHECKPOINT', `${source.file}: expected as many depths as hidden_sizes.`);
  return resnetOf(source, {
    side: source.pictureSide ?? 224,
    stemWidth: config.embedding_size,
    stages: widths.map((width, stage) => ({
      depth: depths[stage]!,
      width,
      inner: config.layer_type === 'bottleneck' ? Math.max(1, width >> 2) : undefined,
      stride: stage > 0 || config.downsample_in_first_stage ? 2 : 1,
    })),
    stridesFirst: config.downsample_in_bottleneck,
    classifier: classifierOf(source, 'first'),
    names: {
      stem: layerNames('resnet.embedder.embedder'),
      head: 'classifier.1',
      part: (stage, block, part) =>
        layerNames(
          `resnet.encoder.stages.${stage}.layers.${block}.${part === 'shortcut' ? part : `layer.${part}`}`,
        ),
    },
  });
}
