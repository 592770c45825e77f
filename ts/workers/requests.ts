// A solve's request as objects in the store, and back. A worker checks it as it would a file.
import { z } from 'zod';
import type { MinifloatName } from '../codecs/minifloat.js';
import { type GridName, isGridName, isLayerMinifloat } from '../codecs/scalar-grid.js';
import { LIMITS } from '../common/limits.js';
import { lowerHalfBytes, type Scope } from '../native/memory.js';
import { findConflict } from '../recipes/conflicts.js';
import { needsDistribution, needsOf } from '../recipes/needs.js';
import { PRESETS } from '../recipes/presets.js';
import { type LayerSettings, recipeSchema } from '../recipes/schema.js';
import type { InputStatistics, SolveRequest } from '../solve/request.js';
import {
  fillArray,
  FLOAT_BYTES,
  floatType,
  getFloats,
  getJson,
  invalidMessage,
  pieces,
  putArray,
  putFloats,
  putJson,
  requireRoom,
  type Sink,
  type Source,
} from './arrays.js';
import { hash, name } from './protocol.js';

const AXES = [
  'transforms',
  'weights',
  'codebooks',
  'scales',
  'rounding',
  'activations',
  'afterwards',
] as const;

const inputs = z.int().min(1).max(LIMITS.inputs);
const tokens = z.int().min(1);
const sampleRows = z.int().min(1).max(LIMITS.batchTokens);

/** Each axis whole, and nothing that names a file. */
function isLayerSettings(value: unknown): boolean {
  if (!recipeSchema.safeParse(value).success) return false;
  const settings = value as LayerSettings;
  const isWhole = (axis: (typeof AXES)[number]): boolean =>
    Object.keys(PRESETS.get('rtn')![axis]).every((key) => key in (settings[axis] ?? {}));
  return (
    Object.keys(settings).length === AXES.length && AXES.every(isWhole) && settings.weights.format !== 'float'
  );
}

const statisticsSchema = z.strictObject({
  name,
  tokens,
  inputs,
  largest: hash,
  meanSquares: hash,
  products: pieces.optional(),
  sample: z.strictObject({ rows: sampleRows, values: pieces }).optional(),
});

const requestSchema = z.strictObject({
  weights: z.strictObject({
    name,
    dtype: floatType,
    outputs: z.int().min(1).max(LIMITS.outputs),
    inputs,
    transposed: z.boolean().optional(),
    bytes: pieces,
  }),
  settings: z.custom<LayerSettings>(isLayerSettings, "expected a layer's whole settings"),
  seed: z.int().min(0),
  /** An object of its own, since layers share it. */
  statistics: hash.optional(),
  drift: pieces.optional(),
  fisher: z.strictObject({ tokens, products: pieces }).optional(),
  weighted: z.strictObject({ rows: sampleRows, inputs: pieces, gradient: pieces }).optional(),
  searched: z
    .strictObject({
      weights: z.custom<MinifloatName>(isLayerMinifloat).optional(),
      activations: z.custom<GridName>(isGridName).optional(),
      inputScale: z.number().min(0).optional(),
      smoothing: hash.optional(),
      shrinks: hash.optional(),
    })
    .optional(),
  distribution: z.strictObject({ values: hash, counts: hash }).optional(),
});

export type StoredRequest = z.infer<typeof requestSchema>;

export async function putStatistics(sink: Sink, statistics: InputStatistics): Promise<string> {
  const { largest, meanSquares, products, sample } = statistics;
  return putJson(sink, {
    name: statistics.name,
    tokens: statistics.tokens,
    inputs: largest.length,
    largest: await putFloats(sink, largest),
    meanSquares: await putFloats(sink, meanSquares),
    products: products && (await putArray(sink, products, 'lower')),
    sample: sample && { rows: sample.rows, values: await putArray(sink, sample) },
  } satisfies z.infer<typeof statisticsSchema>);
}

export async function getStatistics(source: Source, scope: Scope, own: string): Promise<InputStatistics> {
  const stored = await getJson(source, own, statisticsSchema);
  const { inputs: width, products, sample } = stored;
  requireRoom((products ? lowerHalfBytes(width) + 4 * width ** 2 : 0) + 4 * width * (sample?.rows ?? 0));
  return {
    name: stored.name,
    tokens: stored.tokens,
    largest: await getFloats(source, stored.largest, width),
    meanSquares: await getFloats(source, stored.meanSquares, width),
    products: products && (await fillArray(source, products, scope.lowerHalf(width), 'lower')),
    sample: sample && (await fillArray(source, sample.values, scope.spreadMatrix(sample.rows, width))),
  };
}

/** `statistics` is what `putStatistics` gave. The checkpoint's path stays behind. */
export async function putRequest(sink: Sink, request: SolveRequest, statistics?: string): Promise<string> {
  const { weights, drift, fisher, weighted, searched, distribution } = request;
  const { file: _file, bytes, ...shape } = weights;
  return putJson(sink, {
    weights: { ...shape, bytes: await putArray(sink, bytes) },
    settings: Object.fromEntries(AXES.map((axis) => [axis, request.settings[axis]])),
    seed: request.seed,
    statistics,
    drift: drift && (await putArray(sink, drift)),
    fisher: fisher && { tokens: fisher.tokens, products: await putArray(sink, fisher.products, 'lower') },
    weighted: weighted && {
      rows: weighted.inputs.rows,
      inputs: await putArray(sink, weighted.inputs),
      gradient: await putArray(sink, weighted.gradient),
    },
    searched: searched && {
      ...searched,
      smoothing: searched.smoothing && (await putFloats(sink, searched.smoothing)),
      shrinks: searched.shrinks && (await putFloats(sink, searched.shrinks)),
    },
    distribution: distribution && {
      values: await putFloats(sink, distribution.values),
      counts: await putFloats(sink, distribution.counts),
    },
  });
}

export function readRequest(source: Source, own: string): Promise<StoredRequest> {
  return getJson(source, own, requestSchema);
}

function faultOf(
  { weights, settings, drift, distribution }: StoredRequest,
  statistics?: InputStatistics,
): string | undefined {
  const needs = needsOf([settings]);
  if (drift && !statistics?.products) return 'a drift has no Hessian';
  if (statistics && statistics.largest.length !== weights.inputs)
    return 'the statistics are of another width';
  const lacks =
    (needs.hessian && !statistics?.products) ||
    (needs.sample && !statistics?.sample) ||
    (needsDistribution(settings) && !distribution);
  return statistics && lacks ? 'the statistics lack what the settings need' : findConflict(settings, 'block');
}

/** Its native memory belongs to `scope`. */
export async function fillRequest(
  source: Source,
  scope: Scope,
  stored: StoredRequest,
  statistics?: InputStatistics,
): Promise<SolveRequest> {
  const fault = faultOf(stored, statistics);
  if (fault) throw invalidMessage(fault);
  const { weights, settings, seed, drift, fisher, weighted, searched, distribution } = stored;
  const { outputs, inputs: width } = weights;
  const size = outputs * width * FLOAT_BYTES[weights.dtype];
  requireRoom(
    size +
      4 *
        ((drift ? outputs * width : 0) +
          (fisher ? outputs ** 2 : 0) +
          (weighted?.rows ?? 0) * (outputs + width)),
  );
  const values = distribution && (await getFloats(source, distribution.values));
  const floats = async (own: string | undefined, length: number): Promise<Float32Array | undefined> =>
    own === undefined ? undefined : getFloats(source, own, length);
  return {
    weights: {
      ...weights,
      file: 'The checkpoint',
      bytes: await fillArray(source, weights.bytes, scope.bytes(size)),
    },
    settings,
    seed,
    statistics,
    drift: drift && (await fillArray(source, drift, scope.spreadMatrix(width, outputs))),
    fisher: fisher && {
      tokens: fisher.tokens,
      products: await fillArray(source, fisher.products, scope.lowerHalf(outputs), 'lower'),
    },
    weighted: weighted && {
      inputs: await fillArray(source, weighted.inputs, scope.spreadMatrix(weighted.rows, width)),
      gradient: await fillArray(source, weighted.gradient, scope.spreadMatrix(weighted.rows, outputs)),
    },
    searched: searched && {
      ...searched,
      smoothing: await floats(searched.smoothing, width),
      shrinks: await floats(searched.shrinks, outputs),
    },
    distribution: values && { values, counts: await getFloats(source, distribution.counts, values.length) },
  };
}
