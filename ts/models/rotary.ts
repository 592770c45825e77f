// Rotary positions: pair i of a head turns by theta^(-2i / size) per position. Scaling lengthens the
// context by slowing pairs down, all of them (linear) or only the slow ones (llama3, yarn).
import { z } from 'zod';
import { LIMITS } from '../common/limits.js';
import type { Rotary } from '../runtime/graph.js';
import { contextLength, type ModelSource, parseConfig, unsupported } from './config.js';
import { accountFor } from './fields.js';

const positive = z.number().positive();
const fields = z.record(z.string(), z.unknown()).nullish();
const KINDS = ['default', 'linear', 'llama3', 'yarn'];

const llama3Schema = z.object({
  factor: positive,
  low_freq_factor: positive,
  high_freq_factor: positive,
  original_max_position_embeddings: contextLength,
});

const yarnSchema = z.object({
  factor: positive.nullish(),
  original_max_position_embeddings: contextLength,
  attention_factor: positive.nullish(),
  mscale: z.number().nullish(),
  mscale_all_dim: z.number().nullish(),
  beta_fast: z.number().min(0).nullish(),
  beta_slow: z.number().min(0).nullish(),
  truncate: z.boolean().default(true),
});

export const ROTARY_FIELDS = [
  'rope_theta',
  'rope_scaling',
  'rope_parameters',
  'partial_rotary_factor',
  'original_max_position_embeddings',
];

/** Inside rope_scaling or rope_parameters. */
const SCALING_FIELDS = [
  'rope_type',
  'type',
  'finetuned',
  ...ROTARY_FIELDS,
  ...Object.keys({ ...llama3Schema.shape, ...yarnSchema.shape }),
];

interface Scaling {
  factor: number;
  /** From 0, unchanged, to 1, slowed by the whole factor. */
  slowing(pair: number, frequency: number): number;
  scale: number;
  /** The context that the scaling reaches, where the config may still give the original one. */
  reach?: number;
  hasOwnRamp?: boolean;
}

function ramp(value: number, from: number, to: number): number {
  return Math.min(1, Math.max(0, (value - from) / (to - from || 0.001)));
}

function llama3(config: z.infer<typeof llama3Schema>): Scaling {
  const turns = (frequency: number): number =>
    (config.original_max_position_embeddings * frequency) / (2 * Math.PI);
  return {
    factor: config.factor,
    slowing: (_, frequency) => 1 - ramp(turns(frequency), config.low_freq_factor, config.high_freq_factor),
    scale: 1,
  };
}

function yarn(config: z.infer<typeof yarnSchema>, theta: number, headSize: number, context: number): Scaling {
  const original = config.original_max_position_embeddings;
  const factor = config.factor ?? context / original;
  const pairThatTurns = (turns: number): number =>
    (headSize * Math.log(original / (2 * Math.PI * turns))) / (2 * Math.log(theta));
  const [fast, slow] = [pairThatTurns(config.beta_fast || 32), pairThatTurns(config.beta_slow || 1)];
  const from = Math.max(config.truncate ? Math.floor(fast) : fast, 0);
  const to = Math.min(config.truncate ? Math.ceil(slow) : slow, headSize - 1);
  const gain = (weight: number): number => 1 + 0.1 * weight * Math.log(Math.max(1, factor));
  const impliedScale =
    config.mscale && config.mscale_all_dim ? gain(config.mscale) / gain(config.mscale_all_dim) : gain(1);
  return {
    factor,
    slowing: (pair) => ramp(pair, from, to),
    scale: config.attention_factor ?? impliedScale,
    reach: original * factor,
    hasOwnRamp: !config.truncate || (config.beta_fast || 32) !== 32 || (config.beta_slow || 1) !== 1,
  };
}

export function readRotary(
  source: ModelSource,
  headSize: number,
  context: number,
): { rotary: Rotary; context: number } {
  const { config } = source;
  const spellings = parseConfig(source, z.object({ rope_scaling: fields, rope_parameters: fields }));
  const given =
    [spellings.rope_scaling, spellings.rope_parameters].find(
      (found) => Object.keys(found ?? {}).length > 0,
    ) ?? {};
  const settings = {
    rope_theta: config.rope_theta ?? 10000,
    partial_rotary_factor: config.partial_rotary_factor ?? 1,
    ...given,
    original_max_position_embeddings:
      config.original_max_position_embeddings ?? given.original_max_position_embeddings ?? context,
  };
  const kind = given.rope_type ?? given.type ?? 'default';
  if (!KINDS.includes(kind as string)) throw unsupported(source, 'rotary scaling', kind, KINDS);
  const perLayerType = Object.keys(given).find((key) => key.endsWith('_attention'));
  if (perLayerType) throw unsupported(source, 'rotary settings for the layer type', perLayerType);
  if ((settings.partial_rotary_factor ?? 1) !== 1)
    throw unsupported(source, 'partial_rotary_factor', settings.partial_rotary_factor);
  if (headSize % 2 !== 0) throw unsupported(source, 'odd rotary head size', headSize);
  accountFor(source, given, { accounted: SCALING_FIELDS });

  const theta = parseConfig(source, z.object({ rope_theta: z.number().gt(1) }), settings).rope_theta;
  let scaling: Scaling = { factor: 1, slowing: () => 1, scale: 1 };
  if (kind === 'linear')
    scaling.factor = parseConfig(source, z.object({ factor: positive }), settings).factor;
  if (kind === 'llama3') scaling = llama3(parseConfig(source, llama3Schema, settings));
  if (kind === 'yarn') scaling = yarn(parseConfig(source, yarnSchema, settings), theta, headSize, context);

  const frequencies = Float32Array.from({ length: headSize / 2 }, (_, pair) => {
    const frequency = theta ** ((-2 * pair) / headSize);
    const slowing = scaling.slowing(pair, frequency);
    return frequency * (1 - slowing + slowing / scaling.factor);
  });
  const reach = Math.min(Math.floor(scaling.reach ?? 0), LIMITS.context);
  const described = {
    kind: kind as string,
    factor: scaling.factor,
    originalContext: Number(settings.original_max_position_embeddings),
    usual: !scaling.hasOwnRamp,
  };
  return {
    rotary: { frequencies, scale: scaling.scale, theta, ...(kind !== 'default' && { scaling: described }) },
    context: Math.max(context, reach),
  };
}
