// How a checkpoint wants its images resized, cropped and normalised.
import { z } from 'zod';
import { LowbitError } from '../common/errors.js';
import type { Checkpoint } from '../io/checkpoint.js';
import type { Framing } from '../io/images.js';
import { readJsonObject } from '../io/json.js';
import { PREPROCESSOR_FILE } from '../io/layout.js';
import { namesIn } from './common-fields.js';
import { type ModelSource, parseConfig, unsupported } from './config.js';
import { accountFor } from './fields.js';
import { isTimm } from './timm.js';
import { pictureSide } from './vit.js';

export interface Preprocessing extends Framing {
  /** value = byte * scale + offset, for each channel. */
  scales: readonly number[];
  offsets: readonly number[];
}

function channels(one: z.ZodNumber): z.ZodType<number[]> {
  return z.union([z.array(one).length(3), one.transform((value) => [value, value, value])]);
}

const [means, deviations] = [channels(z.number()), channels(z.number().positive())];
const cropShare = z.number().min(0.25).max(1);

function normalisation(
  factor: number,
  mean: number[],
  deviation: number[],
): Pick<Preprocessing, 'scales' | 'offsets'> {
  return {
    scales: deviation.map((own) => factor / own),
    offsets: mean.map((own, at) => -own / deviation[at]!),
  };
}

const timmSchema = z.object({
  input_size: z.tuple([z.int(), pictureSide, pictureSide]).default([3, 224, 224]),
  interpolation: z.string().default('bicubic'),
  crop_pct: cropShare.default(0.875),
  crop_mode: z.string().default('center'),
  mean: means.default([0.485, 0.456, 0.406]),
  std: deviations.default([0.229, 0.224, 0.225]),
});

function ofTimm(source: ModelSource): Preprocessing {
  const own = parseConfig(source, timmSchema, source.config.pretrained_cfg ?? {});
  const { input_size: size, interpolation, crop_mode: mode } = own;
  const side = size[1];
  if (size[0] !== 3 || size[2] !== side)
    throw unsupported(source, 'input_size', size, ['squares of three channels']);
  if (interpolation !== 'bicubic' && interpolation !== 'bilinear')
    throw unsupported(source, 'interpolation', interpolation, ['bicubic', 'bilinear']);
  if (mode !== 'center' && mode !== 'squash')
    throw unsupported(source, 'crop_mode', mode, ['center', 'squash']);
  return {
    resized: Math.floor(side / own.crop_pct),
    squashes: mode === 'squash',
    interpolation,
    side,
    roundsMargin: true,
    ...normalisation(1 / 255, own.mean, own.std),
  };
}

const sizes = z.union([
  pictureSide.transform((side) => ({ side, isShorter: false })),
  z
    .object({ shortest_edge: pictureSide })
    .transform(({ shortest_edge: side }) => ({ side, isShorter: true })),
  z
    .object({ height: pictureSide, width: pictureSide })
    .refine(({ height, width }) => height === width, 'expected a square')
    .transform(({ width: side }) => ({ side, isShorter: false })),
]);

const schema = z.object({
  image_processor_type: z.string().nullish(),
  feature_extractor_type: z.string().nullish(),
  size: sizes.nullish(),
  resample: z.int().nullish(),
  crop_pct: cropShare.nullish(),
  do_center_crop: z.boolean().nullish(),
  crop_size: sizes.nullish(),
  do_rescale: z.boolean().nullish(),
  rescale_factor: z.number().positive().nullish(),
  do_normalize: z.boolean().nullish(),
  image_mean: means.nullish(),
  image_std: deviations.nullish(),
});

const HARMLESS =
  namesIn(`processor_class _processor_class _valid_processor_keys do_convert_rgb data_format input_data_format
  default_to_square device disable_grouping return_tensors`);

/** Pillow's numbers. */
const INTERPOLATIONS: Record<number, Framing['interpolation']> = { 2: 'bilinear', 3: 'bicubic' };

/** What transformers' processors take where the file is silent. */
const PROCESSORS = new Map([
  ['ViT', { side: 224, resample: 2, crops: false }],
  ['DeiT', { side: 256, resample: 3, crops: true }],
  ['ConvNext', { side: 384, resample: 3, crops: false }],
]);

const USUAL_PROCESSOR: Record<string, string> = { vit: 'ViT', deit: 'DeiT', resnet: 'ConvNext' };

/** From this size on, ConvNeXt's processor does not crop. */
const SQUASHED_SIDE = 384;

function ofTransformers(source: ModelSource, modelType: string): Preprocessing {
  const own = parseConfig(source, schema);
  accountFor(source, source.config, {
    accounted: [...Object.keys(schema.shape), ...HARMLESS],
    fixed: { do_resize: [true], do_pad: [false], pad_size: [] },
  });
  const type = own.image_processor_type ?? own.feature_extractor_type ?? USUAL_PROCESSOR[modelType]!;
  const family = type.replace(/(ImageProcessor(Fast|Pil)?|FeatureExtractor)$/, '');
  const usual = PROCESSORS.get(family);
  if (!usual) throw unsupported(source, 'image processor', type, [...PROCESSORS.keys()]);
  const interpolation = INTERPOLATIONS[own.resample ?? usual.resample];
  if (!interpolation) throw unsupported(source, 'resample', own.resample, ['2 (bilinear)', '3 (bicubic)']);

  const { side: asked = usual.side, isShorter = false } = own.size ?? {};
  const enlarges = family === 'ConvNext' && asked < SQUASHED_SIDE;
  const crops = own.do_center_crop ?? usual.crops;
  const resized = enlarges ? Math.floor(asked / (own.crop_pct ?? 0.875)) : asked;
  const side = crops ? (own.crop_size?.side ?? 224) : asked;
  const squashes = family === 'ConvNext' ? !enlarges : !isShorter;
  if (side > asked || !(squashes || enlarges || crops))
    throw unsupported(source, 'size', source.config.size, ['those that give a square, without padding']);
  const [mean, deviation] =
    own.do_normalize === false
      ? [
          [0, 0, 0],
          [1, 1, 1],
        ]
      : [own.image_mean ?? [0.5, 0.5, 0.5], own.image_std ?? [0.5, 0.5, 0.5]];
  const factor = own.do_rescale === false ? 1 : (own.rescale_factor ?? 1 / 255);
  return { resized, squashes, interpolation, side, ...normalisation(factor, mean, deviation) };
}

export async function readPreprocessing(
  { companions, folder }: Checkpoint,
  source: ModelSource,
): Promise<Preprocessing> {
  if (isTimm(source.config)) return ofTimm(source);
  const file = companions.get(PREPROCESSOR_FILE);
  if (!file)
    throw new LowbitError(
      'INVALID_CHECKPOINT',
      `${folder} has no ${PREPROCESSOR_FILE}, which says how its images are prepared. Save the model's image processor beside it.`,
    );
  return ofTransformers(
    { ...source, file, config: await readJsonObject(file) },
    String(source.config.model_type),
  );
}
