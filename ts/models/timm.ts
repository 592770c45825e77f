// timm's checkpoints. Their config gives an architecture's name, which stands for its sizes, and any changes to those.
import { z } from 'zod';
import { LIMITS } from '../common/limits.js';
import { isRecord } from '../io/json.js';
import type { Classifier } from '../runtime/graph.js';
import { accountForConfig, namesIn } from './common-fields.js';
import * as common from './config.js';
import { refuseSetting } from './fields.js';
import type { PictureArchitecture } from './picture-tensors.js';
import { resnetOf } from './resnet.js';
import { pictureSide, vitOf } from './vit.js';

const RESNET_DEPTHS: Record<string, number[]> = {
  18: [2, 2, 2, 2],
  26: [2, 2, 2, 2],
  34: [3, 4, 6, 3],
  50: [3, 4, 6, 3],
  101: [3, 4, 23, 3],
  152: [3, 8, 36, 3],
};

/** The width, the depth and the heads. */
const VIT_SIZES: Record<string, readonly [number, number, number]> = {
  tiny: [192, 12, 3],
  small: [384, 12, 6],
  base: [768, 12, 12],
  large: [1024, 24, 16],
};

const RESNET_NAME = /^resnet(18|26|34|50|101|152)$|^wide_resnet(50|101)_2$/;
const VIT_NAME = /^(?:vit|deit)_(tiny|small|base|large)(_distilled)?_patch(8|16|32)_(224|384)$/;

/** The config gives the classes itself, and dropout is for training. */
const HARMLESS_CHANGES = /^(num_classes|\w*drop\w*_rate)$/;

const schema = z.object({
  architecture: z.string(),
  num_classes: common.vocabulary.max(LIMITS.labels).default(1000),
  label_names: z.array(z.coerce.string()).nullish(),
  model_args: z.record(z.string(), z.unknown()).nullish(),
});

const fourOf = (one: z.ZodNumber): z.ZodType<number[] | undefined> => z.array(one).length(4).optional();
const resnetChanges = z.object({ layers: fourOf(common.depth), channels: fourOf(common.width) });
const square = z.preprocess(
  (given) => (Array.isArray(given) && given.length === 2 && given[0] === given[1] ? given[0] : given),
  pictureSide,
);
const vitChanges = z.object({
  img_size: square.optional(),
  patch_size: square.optional(),
  embed_dim: common.width.optional(),
  depth: common.depth.optional(),
  num_heads: common.width.optional(),
});

export function isTimm({
  model_type: type,
  architecture,
  pretrained_cfg: own,
}: Record<string, unknown>): boolean {
  return type === 'timm_wrapper' || (type === undefined && typeof architecture === 'string' && isRecord(own));
}

function changesOf<Shape extends z.ZodRawShape>(
  source: common.ModelSource,
  known: z.ZodObject<Shape>,
  pooling: string,
): z.infer<z.ZodObject<Shape>> {
  const given = (source.config.model_args ?? {}) as Record<string, unknown>;
  const fixed = new Map<string, unknown>([
    ['in_chans', 3],
    ['global_pool', pooling],
  ]);
  for (const [name, value] of [
    ['global_pool', source.config.global_pool ?? pooling] as const,
    ...Object.entries(given),
  ])
    if (fixed.get(name) !== value && !Object.hasOwn(known.shape, name) && !HARMLESS_CHANGES.test(name))
      refuseSetting(source, name, value);
  return common.parseConfig(source, known, given);
}

function timmResnet(
  source: common.ModelSource,
  [, plain, wide]: string[],
  classifier: Classifier,
): PictureArchitecture {
  const size = plain ?? wide!;
  const { layers = RESNET_DEPTHS[size]!, channels = [64, 128, 256, 512] } = changesOf(
    source,
    resnetChanges,
    'avg',
  );
  const isBasic = size === '18' || size === '34';
  return resnetOf(source, {
    side: source.pictureSide ?? 224,
    stemWidth: 64,
    stages: channels.map((own, stage) => ({
      depth: layers[stage]!,
      width: isBasic ? own : 4 * own,
      inner: isBasic ? undefined : own * (wide ? 2 : 1),
      stride: stage > 0 ? 2 : 1,
    })),
    classifier,
    names: {
      stem: ['conv1', 'bn1'],
      head: 'fc',
      part(stage: number, block: number, part: number | 'shortcut'): [string, string] {
        const name = `layer${stage + 1}.${block}`;
        if (part === 'shortcut') return [`${name}.downsample.0`, `${name}.downsample.1`];
        return [`${name}.conv${part + 1}`, `${name}.bn${part + 1}`];
      },
    },
  });
}

function timmVit(
  source: common.ModelSource,
  [, size, distilled, patch, side]: string[],
  classifier: Classifier,
): PictureArchitecture {
  const usual = VIT_SIZES[size!]!;
  const changes = changesOf(source, vitChanges, 'token');
  const { embed_dim: width = usual[0], depth = usual[1], num_heads: heads = usual[2] } = changes;
  return vitOf(source, {
    side: changes.img_size ?? Number(side),
    patch: changes.patch_size ?? Number(patch),
    width,
    depth,
    heads,
    mlp: { inner: common.parseConfig(source, common.width, 4 * width), activation: 'gelu' },
    epsilon: 1e-6,
    inputBias: true,
    classifier,
    names: {
      patches: 'patch_embed.proj',
      positions: 'pos_embed',
      classTokens: distilled ? ['cls_token', 'dist_token'] : ['cls_token'],
      norm: 'norm',
      heads: distilled ? ['head', 'head_dist'] : ['head'],
      layer: (index) => ({
        attention: `blocks.${index}.attn`,
        inputs: [`blocks.${index}.attn.qkv`],
        output: `blocks.${index}.attn.proj`,
        norms: [`blocks.${index}.norm1`, `blocks.${index}.norm2`],
        mlp: [`blocks.${index}.mlp.fc1`, `blocks.${index}.mlp.fc2`],
      }),
    },
  });
}

export function timm(source: common.ModelSource): PictureArchitecture {
  const { architecture: name, num_classes: length, label_names: names } = common.parseConfig(source, schema);
  const [ofResnet, ofVit] = [RESNET_NAME.exec(name), VIT_NAME.exec(name)];
  if (!ofResnet && !ofVit)
    throw common.unsupported(source, 'architecture', name, [
      'resnet18 to resnet152',
      'wide_resnet50_2',
      'wide_resnet101_2',
      'vit and deit from tiny to large, such as vit_base_patch16_224',
    ]);
  accountForConfig(source, 'encoder', {
    accounted: [
      ...Object.keys(schema.shape),
      ...namesIn('pretrained_cfg global_pool num_features label_descriptions do_pooling'),
    ],
  });
  const labels = Array.from({ length }, (_, index) => names?.[index] ?? `LABEL_${index}`);
  const classifier = { labels, token: 'first' } as const;
  return ofVit ? timmVit(source, ofVit, classifier) : timmResnet(source, ofResnet!, classifier);
}
