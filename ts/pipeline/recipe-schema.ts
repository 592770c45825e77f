// The JSON form of a recipe. docs/recipes.md describes each key.
import { z } from 'zod';
import { CODE_BITS, GROUP_UNIT } from '../formats/format.js';
import { FORMAT_NAMES, type FormatName } from '../formats/table.js';
import { LIMITS } from '../limits.js';
import { type Order, ORDERS } from '../quantizers/ordering.js';
import { SCALE_RULES, type ScaleRule } from '../quantizers/scale-search.js';
import { exactObject } from '../schema.js';

export const RECIPE_VERSION = 1;

/** One option on each axis. */
export interface LayerSettings {
  transforms: {
    smoothing: 'none' | 'percentile' | 'power';
    percentile: number;
    alpha: number;
    hadamard: boolean;
  };
  weights: {
    format: FormatName | 'float';
    bits: (typeof CODE_BITS)[number];
    groupSize: number | 'row';
    symmetric: boolean;
  };
  scales: { rule: ScaleRule };
  rounding: { method: 'nearest' | 'error-feedback'; order: Order; damping: number };
  activations: { format: 'float' | 'integer'; bits: 8; scale: 'per-token' | 'static' };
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
  kvCache?: { format: 'float16' | 'float32' };
}

function axis<Shape extends z.ZodRawShape>(
  shape: Shape,
): z.ZodOptional<z.ZodType<Partial<z.infer<z.ZodObject<Shape>>>>> {
  const optional = Object.fromEntries(
    Object.entries(shape).map(([key, schema]) => [key, z.optional(schema)]),
  );
  return exactObject(optional).optional() as never;
}

const groupSize = z.custom<number | 'row'>(
  (size) =>
    size === 'row' ||
    (typeof size === 'number' && size > 0 && size <= LIMITS.inputs && size % GROUP_UNIT === 0),
  `expected "row" or a multiple of ${GROUP_UNIT} up to ${LIMITS.inputs}`,
);

const axes = {
  transforms: axis({
    smoothing: z.enum(['none', 'percentile', 'power']),
    percentile: z.number().min(50).max(100),
    alpha: z.number().min(0).max(1),
    hadamard: z.boolean(),
  }),
  weights: axis({
    format: z.enum([...FORMAT_NAMES, 'float']),
    bits: z.literal(CODE_BITS),
    groupSize,
    symmetric: z.boolean(),
  }),
  scales: axis({ rule: z.enum(SCALE_RULES) }),
  rounding: axis({
    method: z.enum(['nearest', 'error-feedback']),
    order: z.enum(ORDERS),
    damping: z.number().min(0).max(100),
  }),
  activations: axis({
    format: z.enum(['float', 'integer']),
    bits: z.literal(8),
    scale: z.enum(['per-token', 'static']),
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
  kvCache: exactObject({ format: z.enum(['float16', 'float32']) }).optional(),
});
