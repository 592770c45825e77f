// Rotary positions: pair i of a head turns by theta^(-2i / size) per position. Scaling lengthens the
// context by slowing pairs down, all of them (linear) or only the slow ones (llama3, yarn), or each by a factor of its own (longrope).
// With proportional frequencies, the slow pairs do not turn at all.
import { z } from 'zod';
import { LIMITS } from '../common/limits.js';
import type { Rotary } from '../runtime/graph.js';
import { contextLength, type ModelSource, parseConfig, unsupported } from './config.js';
import { accountFor } from './fields.js';

const positive = z.number().positive();
const fields = z.record(z.string(), z.unknown()).nullish();
const KINDS = Object.fromEntries(['default', 'linear', 'llama3', 'yarn'].map((kind) => [kind, kind]));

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

const longRopeSchema = z.object({
  short_factor: z.array(positive),
  long_factor: z.array(positive),
  original_max_position_embeddings: contextLength.min(2),
  factor: positive.nullish(),
  attention_factor: positive.nullish(),
});

/** A GGUF file may divide each frequency by a factor, and multiply the scale, whatever its scaling. */
const ggufSchema = z.object({ gguf_factors: z.array(positive).optional(), gguf_scale: positive.default(1) });

/** Where an architecture departs from Llama. */
export interface RotaryHabits {
  /** What it assumes where config.json is silent. */
  theta?: number;
  originalContext?: number;
  /** If it can turn only the first dimensions of a head: the usual share of them. */
  partial?: number;
  /** Further settings, which bear on no output. */
  harmless?: readonly string[];
  /** The scalings that it has, by their names in config.json. */
  kinds?: Record<string, string>;
}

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
  ...Object.keys(ggufSchema.shape),
  ...ROTARY_FIELDS,
  ...Object.keys({ ...llama3Schema.shape, ...yarnSchema.shape, ...longRopeSchema.shape }),
];

interface Scaling {
  factor: number;
  /** From 0, unchanged, to 1, slowed by the whole factor. */
  slowing(pair: number, frequency: number): number;
  scale: number;
  /** The context that the scaling reaches, where the config may still give the original one. */
  reach?: number;
  hasOwnRamp?: boolean;
  untruncated?: boolean;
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
    untruncated: !config.truncate,
    hasOwnRamp: (config.beta_fast || 32) !== 32 || (config.beta_slow || 1) !== 1,
  };
}

/** It has one set of factors for sequences within the original context, and one for longer ones. */
function longRope(
  source: ModelSource,
  settings: unknown,
  plain: readonly number[],
  context: number,
): Omit<Rotary, 'theta'> {
  const perPair = z.array(positive).length(plain.length);
  const config = parseConfig(
    source,
    longRopeSchema.extend({ short_factor: perPair, long_factor: perPair }),
    settings,
  );
  const after = config.original_max_position_embeddings;
  const factor = config.factor ?? context / after;
  const slowedBy = (factors: readonly number[]): Float32Array =>
    Float32Array.from(plain, (frequency, pair) => frequency / factors[pair]!);
  return {
    frequencies: slowedBy(config.short_factor),
    scale: config.attention_factor ?? Math.sqrt(1 + Math.log(Math.max(1, factor)) / Math.log(after)),
    scaling: { kind: 'longrope', factor, originalContext: after, usual: true },
    long: { frequencies: slowedBy(config.long_factor), after },
  };
}

export function readRotary(
  source: ModelSource,
  headSize: number,
  context: number,
  { kinds = KINDS, ...habits }: RotaryHabits = {},
): { rotary: Rotary; context: number } {
  const { config } = source;
  const spellings = parseConfig(source, z.object({ rope_scaling: fields, rope_parameters: fields }));
  const given =
    [spellings.rope_scaling, spellings.rope_parameters].find(
      (found) => Object.keys(found ?? {}).length > 0,
    ) ?? {};
  const settings = {
    rope_theta: config.rope_theta ?? habits.theta ?? 10000,
    partial_rotary_factor: config.partial_rotary_factor ?? habits.partial ?? 1,
    ...given,
    original_max_position_embeddings:
      config.original_max_position_embeddings ??
      habits.originalContext ??
      given.original_max_position_embeddings ??
      context,
  };
  const named = given.rope_type ?? given.type ?? 'default';
  const [, kind] = Object.entries(kinds).find(([name]) => name === named) ?? [];
  if (!kind) throw unsupported(source, 'rotary scaling', named, Object.keys(kinds));
  const perLayerType = Object.keys(given).find((key) => key.endsWith('_attention'));
  if (perLayerType) throw unsupported(source, 'rotary settings for the layer type', perLayerType);
  const share = settings.partial_rotary_factor ?? 1;
  const turned = typeof share === 'number' ? Math.floor(headSize * share) : 0;
  const isProportional = kind === 'proportional';
  if (share !== 1 && !((habits.partial || isProportional) && turned > 0 && turned <= headSize))
    throw unsupported(source, 'partial_rotary_factor', share);
  const size = isProportional ? headSize : turned;
  if (size % 2 !== 0) throw unsupported(source, 'odd rotary head size', size);
  accountFor(source, given, { accounted: [...SCALING_FIELDS, ...(habits.harmless ?? [])] });

  const theta = parseConfig(source, z.object({ rope_theta: z.number().gt(1) }), settings).rope_theta;
  const plain = Array.from({ length: size / 2 }, (_, pair) =>
    2 * pair + 2 <= turned ? theta ** ((-2 * pair) / size) : 0,
  );
  if (kind === 'longrope')
    return { rotary: { ...longRope(source, settings, plain, context), theta }, context };
  let scaling: Scaling = { factor: 1, slowing: () => 1, scale: 1 };
  if (kind === 'linear' || isProportional)
    scaling.factor = parseConfig(
      source,
      z.object({ factor: isProportional ? positive.default(1) : positive }),
      settings,
    ).factor;
  if (kind === 'llama3') scaling = llama3(parseConfig(source, llama3Schema, settings));
  if (kind === 'yarn') scaling = yarn(parseConfig(source, yarnSchema, settings), theta, turned, context);

  const perPair = z.array(positive).length(plain.length).optional();
  const { gguf_factors: factors, gguf_scale: gain } = parseConfig(
    source,
    ggufSchema.extend({ gguf_factors: perPair }),
    settings,
  );
  const frequencies = Float32Array.from(plain, (frequency, pair) => {
    const slowing = scaling.slowing(pair, frequency);
    return (frequency * (1 - slowing + slowing / scaling.factor)) / (factors?.[pair] ?? 1);
  });
  const reach = Math.min(Math.floor(scaling.reach ?? 0), LIMITS.context);
  const described = {
    kind,
    factor: scaling.factor,
    originalContext: Number(settings.original_max_position_embeddings),
    usual: !scaling.hasOwnRamp,
    untruncated: scaling.untruncated,
  };
  return {
    rotary: {
      frequencies,
      scale: gain * scaling.scale,
      theta,
      ...(kind !== 'default' && { scaling: described }),
    },
    context: Math.max(context, reach),
  };
}
