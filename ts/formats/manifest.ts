// The `quantization_config` of a saved model.
import { z } from 'zod';
import type { MinifloatName } from '../codecs/minifloat.js';
import { PULSE_BITS } from '../codecs/pyramid-code.js';
import { type GridName, isGridName, isLayerMinifloat } from '../codecs/scalar-grid.js';
import { describe } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import { LIMITS } from '../common/limits.js';
import { parseWith } from '../common/schema.js';
import { LONGEST_SPAN } from '../native/operations.js';
import { ATTENTION_OPERANDS, type AttentionEncoding } from './attention.js';
import { CACHE_FORMATS, type CacheClips, type CacheFormat } from './cache.js';
import type { Encoding } from './packed-layer.js';
import { DIMENSIONS, GAIN_BITS, SPLITS } from './settings.js';
import { CODE_BITS } from './shape.js';
import { FORMAT_NAMES } from './table.js';

/** Version 2 lists a checksum for each tensor in its index. */
export const FORMAT_VERSION = 2;

/** What is fused into the decoder layers' weights. */
export interface Rotation {
  /** Of the residual stream, if that is rotated. */
  width?: number;
  /** Each head's values; queries and keys are then rotated as they run. */
  heads: boolean;
}

export interface Manifest {
  quant_method: 'lowbit';
  format_version: number;
  /** A record of how the model was made. Loading needs only the fields below. */
  recipe: Record<string, unknown>;
  seed: number;
  kv_cache: CacheFormat;
  /** By the attention module's name. They hold for that format alone. */
  kv_clips?: Record<string, CacheClips>;
  rotation?: Rotation;
  /** Layers that are not listed are stored as floats. */
  layers: Record<string, Encoding>;
  /** By the attention module's name. */
  attention?: Record<string, AttentionEncoding>;
}

const gridName = z.custom<GridName>(isGridName, 'expected an integer or minifloat format');

const clip = z
  .number()
  .min(2 ** -20)
  .max(1);

export const attentionSchema = z.record(
  z.string(),
  z.partialRecord(
    z.enum(ATTENTION_OPERANDS),
    z.strictObject({ grid: gridName, scale: z.number().min(1e-36).max(1e36) }),
  ),
);

export const encodingSchema = z.strictObject({
  format: z.enum(FORMAT_NAMES),
  bits: z.number().min(1).max(8),
  groupSize: z.int().min(1).max(LIMITS.inputs),
  minifloat: z.custom<MinifloatName>(isLayerMinifloat, 'expected a minifloat').optional(),
  shifted: z.boolean().optional(),
  dimensions: z.literal(DIMENSIONS).optional(),
  bookRows: z.int().min(1).max(LIMITS.outputs).optional(),
  bookColumns: z.int().min(1).max(LIMITS.inputs).optional(),
  bookRank: z.int().min(1).optional(),
  gainBits: z.literal(GAIN_BITS).optional(),
  pulseBits: z.literal(PULSE_BITS).optional(),
  split: z.enum(SPLITS).optional(),
  highChannels: z.int().min(0).optional(),
  highWeights: z.int().min(0).optional(),
  smoothing: z.boolean(),
  hadamard: z.boolean(),
  hadamardOrder: z.int().min(1).optional(),
  activations: z.enum(['float', 'per-token', 'static']),
  activationGrid: gridName.optional(),
  activationClip: clip.optional(),
  activationGroup: z.int().min(1).max(LIMITS.inputs).optional(),
  activationBlocks: z.boolean().optional(),
  activationPyramids: z
    .strictObject({ bits: z.literal(CODE_BITS), groupSize: z.int().min(1).max(LONGEST_SPAN) })
    .optional(),
  correction: z.enum(['layer', 'channel']).optional(),
});

const manifestSchema: z.ZodType<Manifest> = z.object({
  quant_method: z.literal('lowbit'),
  format_version: z.int().min(1).max(FORMAT_VERSION),
  recipe: z.record(z.string(), z.unknown()),
  seed: z.int().min(0),
  kv_cache: z.enum(CACHE_FORMATS),
  kv_clips: z.record(z.string(), z.strictObject({ keys: clip, values: clip })).optional(),
  rotation: z
    .strictObject({ width: z.int().min(1).max(LIMITS.inputs).optional(), heads: z.boolean() })
    .optional(),
  layers: z.record(z.string(), encodingSchema),
  attention: attentionSchema.optional(),
});

/** Nothing for a float checkpoint. */
export function readManifest(config: Record<string, unknown>, source: string): Manifest | undefined {
  const found = (config.quantization_config ?? config.quantization) as Partial<Manifest> | null | undefined;
  if (found === undefined || found === null) return undefined;
  if (found.quant_method !== 'lowbit') {
    throw new LowbitError(
      'UNSUPPORTED_MODEL',
      `${source} was quantized by another tool (${describe(found.quant_method ?? found)}), and lowbit reads only gptq, awq, compressed-tensors, fp8 and mxfp4. Start from the float checkpoint.`,
    );
  }
  if (typeof found.format_version === 'number' && found.format_version > FORMAT_VERSION) {
    throw new LowbitError(
      'UNSUPPORTED_VERSION',
      `${source} has format version ${found.format_version}, and this lowbit reads up to ${FORMAT_VERSION}. Upgrade lowbit.`,
    );
  }
  return parseWith(manifestSchema, found, 'INVALID_CHECKPOINT', `${source}: quantization_config`);
}
