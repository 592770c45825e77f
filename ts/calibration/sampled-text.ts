// Calibration text that a decoder writes itself.
import { LowbitError } from '../common/errors.js';
import type { JobOptions } from '../common/progress.js';
import { Random } from '../common/random.js';
import { evenSpans } from '../common/spans.js';
import { samplerFor } from '../inference/sampling.js';
import type { OpenedModel } from '../models/open.js';
import { withScope } from '../native/memory.js';
import type { PageLayout } from '../native/operations.js';
import { layoutFor } from '../recipes/layer-layout.js';
import { PRESETS } from '../recipes/presets.js';
import type { LayerSettings } from '../recipes/schema.js';
import { readFloatWeights } from '../runtime/float-weights.js';
import { type Layer, wholeGraph } from '../runtime/graph.js';
import { Network } from '../runtime/network.js';
import { pagesNeeded } from '../runtime/page-pool.js';
import { residentBytes } from '../runtime/loaded-layer.js';
import { type LayerSource } from '../runtime/parameters.js';
import type { SolveContext } from '../solve/context.js';
import { solveOn } from './calibrated-input.js';
import { openingTokens } from './opening-tokens.js';
import type { CalibrationSize } from './text.js';

const DRAFT_CACHE_BYTES = 2 ** 28;
const LARGEST_8_BIT_DRAFT = 2 ** 29;

/**
 * Sampling needs every decoder layer for every token, so it runs on a quick integer copy of the model: 8 bits, or
 * 4 in the decoder layers of a large one, which then takes about the memory of the finished model.
 */
function draftSettings({ architecture }: OpenedModel): (layer: Layer) => LayerSettings {
  const weights = wholeGraph(architecture)
    .graph.layers()
    .reduce((sum, layer) => sum + layer.outputs * layer.inputs, 0);
  const { embedding: rotated, activations } = PRESETS.get('default')!;
  return ({ role, precise }) => ({
    ...rotated,
    weights: {
      ...rotated.weights,
      ...(precise && { format: 'float' }),
      bits: role === 'block' && weights > LARGEST_8_BIT_DRAFT ? 4 : 8,
    },
    scales: { ...rotated.scales, rule: 'min-max' },
    // A head's input can have outliers that INT8 does not survive without calibrated smoothing.
    activations: role === 'block' ? activations : rotated.activations,
  });
}

/** The sequences that are sampled at once, each of which fills so many bytes of the cache. */
function draftBatch(samples: number, cacheBytes: number): number {
  return Math.min(samples, 64, Math.max(8, Math.floor(DRAFT_CACHE_BYTES / cacheBytes)));
}

/** The memory of that copy, and of its cache. */
export function draftBytes(model: OpenedModel, { samples, length }: CalibrationSize): number {
  const { graph } = wholeGraph(model.architecture);
  const settingsOf = draftSettings(model);
  const cacheBytes = 2 * length * graph.cachedValues() + 4 * graph.stateValues();
  return graph
    .layers()
    .reduce(
      (sum, layer) => sum + residentBytes(layoutFor(settingsOf(layer), layer) ?? layer),
      cacheBytes * draftBatch(samples, cacheBytes),
    );
}

function draftLayers(model: OpenedModel, context: SolveContext): LayerSource {
  const settingsOf = draftSettings(model);
  return {
    layout: (layer) => layoutFor(settingsOf(layer), layer),
    packed: (scope, layer) =>
      withScope(async (temporary) =>
        solveOn(context, scope, {
          weights: await readFloatWeights(temporary, model.checkpoint, layer),
          settings: settingsOf(layer),
        }),
      ),
  };
}

/** Text that the model writes at temperature 1, after an opening of ours. */
export async function sampledWindows(
  model: OpenedModel,
  { samples, length }: CalibrationSize,
  context: SolveContext & JobOptions,
): Promise<Int32Array[]> {
  const { engine, onProgress, signal } = context;
  const random = new Random(context.seed, 2);
  const sequences = (await openingTokens(model, { samples, length }, context)).map((opening) => ({
    opening,
    tokens: opening.slice(0, 1),
    pages: [] as number[],
    sampler: samplerFor({ temperature: 1, seed: random.word() }),
  }));
  let together = 1;
  const network = await Network.load(engine, model, model.architecture, {
    source: draftLayers(model, context),
    kvCache: 'float16',
    cachePages(layout: PageLayout): number {
      const pages = pagesNeeded(layout, { tokens: length });
      together = draftBatch(samples, pages * layout.pageBytes);
      return together * pages;
    },
    onProgress,
    signal,
  });
  try {
    const report = (done: number): void => onProgress?.({ stage: 'sample', done, total: samples * length });
    report(0);
    for (const { first, count } of evenSpans(samples, together)) {
      const batch = sequences.slice(first, first + count);
      for (let position = 0; position < length - 1; position++) {
        signal?.throwIfAborted();
        for (const { pages } of batch) network.cache.fit(pages, { tokens: position + 1 });
        const { logits, done } = network.forward(
          batch.map(({ tokens, pages }) => ({
            tokens: tokens.slice(-1),
            position,
            length,
            pages,
            outputs: 1,
          })),
        );
        const samplers = batch.map(({ sampler, tokens }) => sampler(tokens, 1));
        const [sampled] = await Promise.all([engine.run('sample', { logits, samplers }), done]);
        if (sampled.includes(-1))
          throw new LowbitError(
            'NOT_FINITE',
            'The tensor "logits" holds NaN or infinity while sampling calibration text.',
          );
        batch.forEach(({ opening, tokens }, row) => tokens.push(opening[tokens.length] ?? sampled[row]!));
        report(first * length + count * (position + 2));
      }
      for (const { pages } of batch) network.cache.release(pages);
    }
    return sequences.map(({ tokens }) => Int32Array.from(tokens));
  } finally {
    network.release();
  }
}
