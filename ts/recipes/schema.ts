// The JSON form of a recipe. docs/recipes.md describes each key.
import { z } from 'zod';
import { isLayerMinifloat } from '../codecs/scalar-grid.js';
import { LIMITS } from '../common/limits.js';
import { SHORTEST_GROUP } from '../common/native-constants.js';
import { exactObject } from '../common/schema.js';
import { CACHE_FORMATS, type CacheFormat } from '../formats/cache.js';
import {
  DIMENSIONS,
  type FormatSettings,
  GAIN_BITS,
  LEVEL_TABLES,
  type MinifloatChoice,
  SPLITS,
  type WeightSettings,
} from '../formats/settings.js';
import { CODE_BITS } from '../formats/shape.js';
import { FORMAT_NAMES, type FormatName } from '../formats/table.js';
import { SEEDINGS } from '../native/jobs.js';
import { LONGEST_SPAN } from '../native/operations.js';
import { CLIPPINGS } from '../quantizers/gaussian.js';
import { ORDERS } from '../quantizers/ordering.js';
import { SCALE_RULES, type ScaleRule } from '../quantizers/scale-search.js';
import type { RotationSettings } from '../transforms/rotation.js';
import { MOST_SHIFT, SMOOTHINGS, type SmoothingSettings } from '../transforms/smoothing.js';

export const RECIPE_VERSION = 1;

export type Bits = (typeof CODE_BITS)[number];

/** What the input of a product is rounded to. */
export interface OperandSettings {
  format: 'float' | 'integer' | 'minifloat';
  bits: Bits;
  minifloat: MinifloatChoice;
}

const CALIBRATION_MODES = ['sequential', 'stepwise', 'parallel', 'corrective'] as const;
export type CalibrationMode = (typeof CALIBRATION_MODES)[number];

const ALLOCATIONS = ['fixed', 'measured'] as const;
export type Allocation = (typeof ALLOCATIONS)[number];

/** One option on each axis. */
export interface LayerSettings extends FormatSettings {
  transforms: SmoothingSettings & { hadamard: boolean; hadamardOrder: 'overlapping' | 'largest' | number };
  weights: WeightSettings & { format: FormatName | 'float' };
  activations: Omit<OperandSettings, 'format'> & {
    format: OperandSettings['format'] | 'pyramid' | 'per-block';
    scale: 'per-token' | 'per-group' | 'static';
    rule: ScaleRule;
    /** Of a scale that is not static. */
    clip: number;
    /** Of a pyramid, or of the inputs that share a scale. */
    groupSize: number;
  };
}

export interface SearchSettings {
  method: 'none' | 'gradual';
  metric: 'perplexity' | 'divergence';
  tokens: number;
  tolerance: number;
  /** Whether a ratio must also beat the recipe's own on as many other tokens. */
  heldOut?: boolean;
}

/** Any keys of any axes. The others are inherited. */
export type LayerChanges = { [Axis in keyof LayerSettings]?: Partial<LayerSettings[Axis]> };

export interface LayerOverride extends LayerChanges {
  /** A layer's name, in which `*` stands for any text. */
  layers: string;
}

export interface Recipe extends LayerChanges {
  version?: 1;
  /** The preset to start from; `default` if absent. */
  extends?: string;
  head?: LayerChanges;
  embedding?: LayerChanges;
  positions?: LayerChanges;
  overrides?: LayerOverride[];
  attention?: Partial<OperandSettings>;
  calibration?: { mode: CalibrationMode };
  /** Multiplies the usual number of calibration windows. */
  sampleFactor?: number;
  kvCache?: { format: CacheFormat };
  rotation?: Partial<RotationSettings>;
  clipSearch?: Partial<SearchSettings>;
  /** Whether the bits of the activations and the cache follow the weights', unless they are given too. */
  sameBits?: boolean;
  /** Whether the trellis layers that make attention's values, and those of the last MLPs, get one bit more. */
  extraBit?: boolean;
  /** With `measured`, the decoder layers share out their bytes by measured sensitivity, as under a size. */
  allocation?: Allocation;
}

function axis<Shape extends z.ZodRawShape>(
  shape: Shape,
): z.ZodOptional<z.ZodType<Partial<z.infer<z.ZodObject<Shape>>>>> {
  const optional = Object.fromEntries(
    Object.entries(shape).map(([key, schema]) => [key, z.optional(schema)]),
  );
  return exactObject(optional).optional() as never;
}

function wordOrCount<const Word extends string>(
  words: Word[],
  least: number,
  most: number,
): z.ZodType<Word | number> {
  return z.custom<Word | number>(
    (value) => words.includes(value as Word) || z.int().min(least).max(most).safeParse(value).success,
    `expected ${words.map((word) => `"${word}"`).join(', ')} or a whole number from ${least} to ${most}`,
  );
}

const minifloat = z.custom<MinifloatChoice>(
  (name) => name === 'standard' || name === 'search' || isLayerMinifloat(name),
  'expected "standard", "search" or a minifloat of up to 8 bits and 5 exponent bits, such as "e2m1"',
);

const operand = { format: z.enum(['float', 'integer', 'minifloat']), bits: z.literal(CODE_BITS), minifloat };

const axes = {
  transforms: axis({
    smoothing: z.enum(SMOOTHINGS),
    percentile: z.number().min(50).max(100),
    alpha: z.custom<SmoothingSettings['alpha']>(
      (alpha) => alpha === 'search' || z.number().min(0).max(1).safeParse(alpha).success,
      'expected "search" or a number from 0 to 1',
    ),
    maxShift: wordOrCount(['half', 'full'], 0, MOST_SHIFT),
    hadamard: z.boolean(),
    hadamardOrder: wordOrCount(['overlapping', 'largest'], 2, LIMITS.inputs),
  }),
  weights: axis({
    format: z.enum([...FORMAT_NAMES, 'float']),
    bits: z.number().min(1).max(8),
    groupSize: wordOrCount(['row', 'tensor'], 1, LIMITS.inputs),
    symmetric: z.boolean(),
    minifloat,
    levels: z.enum(LEVEL_TABLES),
    gainBits: z.literal(GAIN_BITS),
    split: z.enum(SPLITS),
  }),
  codebooks: axis({
    dimensions: z.literal(DIMENSIONS),
    cost: z.literal([0.125, 0.25]),
    rank: z.enum(['full', 'half']),
    seeding: z.enum(SEEDINGS),
    iterations: z.int().min(0).max(1000),
  }),
  scales: axis({
    rule: z.enum(SCALE_RULES),
    clipping: z.enum(CLIPPINGS),
    powerOfTwo: z.boolean(),
    metric: z.enum(['squared-error', 'fisher']),
  }),
  rounding: axis({
    method: z.enum(['nearest', 'error-feedback']),
    order: z.enum(ORDERS),
    damping: z.number().min(0).max(100),
    seesMinifloat: z.boolean(),
    twoSided: z.boolean(),
  }),
  activations: axis({
    ...operand,
    format: z.enum([...operand.format.options, 'pyramid', 'per-block']),
    groupSize: z.int().min(SHORTEST_GROUP).max(LONGEST_SPAN),
    scale: z.enum(['per-token', 'per-group', 'static']),
    clip: z.number().min(0.01).max(1),
    rule: z.enum(SCALE_RULES),
  }),
  afterwards: axis({
    correction: z.enum(['none', 'layer', 'channel']),
    codebookUpdate: z.int().min(0).max(1000),
  }),
};

export const recipeSchema: z.ZodType<Recipe> = exactObject({
  version: z.literal(RECIPE_VERSION).optional(),
  extends: z.string().optional(),
  ...axes,
  head: exactObject(axes).optional(),
  embedding: exactObject(axes).optional(),
  positions: exactObject(axes).optional(),
  overrides: z
    .array(exactObject({ layers: z.string().min(1).max(256), ...axes }))
    .max(8192)
    .optional(),
  attention: axis(operand),
  calibration: exactObject({ mode: z.enum(CALIBRATION_MODES) }).optional(),
  sampleFactor: z.int().min(1).max(64).optional(),
  kvCache: exactObject({ format: z.enum(CACHE_FORMATS) }).optional(),
  rotation: axis({
    stream: z.boolean(),
    heads: z.boolean(),
    expansion: wordOrCount(['paley'], 0, LIMITS.inputs),
  }),
  clipSearch: axis({
    method: z.enum(['none', 'gradual']),
    metric: z.enum(['perplexity', 'divergence']),
    tokens: z.int().min(2).max(LIMITS.calibrationTokens),
    tolerance: z.number().min(0.001).max(0.5),
    heldOut: z.boolean(),
  }),
  sameBits: z.boolean().optional(),
  extraBit: z.boolean().optional(),
  allocation: z.enum(ALLOCATIONS).optional(),
});
