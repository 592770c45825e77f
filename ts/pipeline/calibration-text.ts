// Where calibration tokens come from: the user's text, or the model itself.
import { LowbitError } from '../errors.js';
import { type OpenedModel, specialTokens, withEncoder } from '../models/open.js';
import { withScope } from '../native/memory.js';
import type { JobOptions } from '../progress.js';
import { evenSpans } from '../quantizers/ordering.js';
import { Random } from '../random.js';
import { Network } from '../runtime/network.js';
import { type Layer, wholeGraph } from '../runtime/graph.js';
import { pagesFor } from '../runtime/kv-cache.js';
import { type LayerSource, residentBytes } from '../runtime/parameters.js';
import { samplerFor } from '../runtime/sampling.js';
import { readFloatRows } from '../runtime/tensors.js';
import { PRESETS } from './presets.js';
import type { LayerSettings } from './recipe-schema.js';
import { layoutFor } from './layer-layout.js';
import { type SolveContext, solveLayer } from './solve-layer.js';

export interface CalibrationSize {
  samples: number;
  length: number;
}

/** More than any ordinary text needs for a token. */
const CHARACTERS_PER_TOKEN = 12;

function unmarked(tokens: Int32Array, marks: Int32Array): number[] {
  return [...tokens].filter((token) => !marks.includes(token));
}

function enclosed(tokens: readonly number[], marks: Int32Array, length: number): Int32Array {
  return Int32Array.from([
    ...marks.slice(0, 1),
    ...tokens.slice(0, Math.max(0, length - marks.length)),
    ...marks.slice(1),
  ]).slice(0, length);
}

/** Half of any English text is words like these. */
const COMMON_WORDS =
  'the the the of of and and a a to to in in is it that was for on with as he she they you at by not are be from but this , , , ,';

/** An encoder cannot write text. Random tokens still show which channels are loud, and which move together. */
export function randomWindows(
  model: OpenedModel,
  { samples, length }: CalibrationSize,
  context: SolveContext,
): Promise<Int32Array[]> {
  const random = new Random(context.seed, 3);
  context.warn('This encoder was calibrated on random tokens. Calibration text gives a better model.');
  return withEncoder(model, async (encode) => {
    const marks = await encode('');
    const common = unmarked(await encode(COMMON_WORDS), marks);
    const stop = unmarked(await encode('.'), marks);
    const token = (): number =>
      common[random.below(2 * common.length + 1)] ?? random.below(model.architecture.vocabulary);
    const draw = (): number[] => [
      ...Array.from({ length: Math.ceil(length ** random.uniform()) }, token),
      ...stop,
    ];
    return Array.from({ length: samples }, () => enclosed(draw(), marks, length));
  });
}

function nonEmpty(windows: readonly Int32Array[]): Int32Array[] {
  const kept = windows.filter((window) => window.length > 0);
  if (kept.length === 0) throw new LowbitError('INVALID_TEXT', 'The calibration text is empty.');
  return kept;
}

/** The end of a line, or of a sentence. */
const SENTENCE_END = /[.!?]["')\]]?\s+|[。！？]|[\r\n]\s*/;

/**
 * An encoder reads short texts, in which its opening and closing tokens weigh much. So it calibrates on sentences:
 * the first that starts in each of `samples` equal stretches of the text, or all that a short text has.
 */
export function sentencesOfText(
  model: OpenedModel,
  text: string,
  { samples, length }: CalibrationSize,
  context: SolveContext,
): Promise<Int32Array[]> {
  const endFrom = (first: number): number => {
    const ahead = text.slice(first, first + (length * CHARACTERS_PER_TOKEN) / 2);
    const found = SENTENCE_END.exec(ahead);
    return first + (found ? found.index + found[0].length : ahead.length);
  };
  return withEncoder(model, async (encode) => {
    const marks = await encode('');
    const windows: Int32Array[] = [];
    for (let next = 0; next < text.length && windows.length < samples;) {
      context.signal?.throwIfAborted();
      const stretch = Math.floor((windows.length * text.length) / samples);
      const first = next < stretch ? endFrom(stretch) : next;
      next = endFrom(first);
      const tokens = unmarked(await encode(text.slice(first, next).trim()), marks);
      if (tokens.length > 0) windows.push(enclosed(tokens, marks, length));
    }
    if (windows.length < 0.9 * samples)
      context.warn(
        `The calibration text has ${windows.length} sentences, fewer than the ${samples} asked for.`,
      );
    return nonEmpty(windows);
  });
}

/** One window from each of `samples` equal stretches of the text. A short text gives fewer, and all its tokens. */
export function windowsOfText(
  model: OpenedModel,
  text: string,
  { samples, length }: CalibrationSize,
  context: SolveContext,
): Promise<Int32Array[]> {
  const random = new Random(context.seed, 1);
  const spread = (total: number, size: number): number[] => {
    const stretch = Math.floor(total / samples);
    return Array.from({ length: samples }, (_, index) => index * stretch + random.below(stretch - size + 1));
  };
  return withEncoder(model, async (encode) => {
    const reach = length * CHARACTERS_PER_TOKEN;
    let windows: Int32Array[] = [];
    if (text.length >= 4 * samples * reach) {
      // Only the parts of a long text that are used get tokenized.
      for (const first of spread(text.length, reach)) {
        context.signal?.throwIfAborted();
        windows.push(
          (await encode(text.slice(first, first + reach).replace(/^\S{0,32}(?=\s)/, ''))).slice(0, length),
        );
      }
    } else {
      const tokens = await encode(text);
      const enough = tokens.length >= samples * length;
      const starts = enough
        ? spread(tokens.length, length)
        : evenSpans(tokens.length, length).map((span) => span.first);
      windows = starts.map((first) => tokens.slice(first, first + length));
      if (!enough)
        context.warn(
          `The calibration text has ${tokens.length} tokens, fewer than the ${samples * length} asked for.`,
        );
    }
    return nonEmpty(windows);
  });
}

/** Whole windows, spread evenly, with at most `tokens` between them. */
export function someWindows(windows: readonly Int32Array[], tokens: number): Int32Array[] {
  const usable = windows.filter((window) => window.length > 1);
  if (usable.length === 0)
    throw new LowbitError('INVALID_TEXT', 'A search on next tokens needs windows of at least 2 tokens.');
  const count = Math.min(usable.length, Math.max(1, Math.floor(tokens / usable[0]!.length)));
  return Array.from({ length: count }, (_, at) =>
    usable[Math.floor((at * usable.length) / count)]!.subarray(0, tokens),
  );
}

const DRAFT_CACHE_BYTES = 2 ** 28;
const LARGEST_8_BIT_DRAFT = 2 ** 29;

/**
 * Sampling needs every block for every token, so it runs on a quick integer copy of the model: 8 bits, or
 * 4 in the blocks of a large one, which then takes about the memory of the finished model.
 */
function draftSettings({ architecture }: OpenedModel): (layer: Layer) => LayerSettings {
  const weights = wholeGraph(architecture)
    .graph.layers()
    .reduce((sum, layer) => sum + layer.outputs * layer.inputs, 0);
  const { embedding: rotated, activations } = PRESETS.get('default')!;
  return ({ role }) => ({
    ...rotated,
    weights: { ...rotated.weights, bits: role === 'block' && weights > LARGEST_8_BIT_DRAFT ? 4 : 8 },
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
  const cacheBytes = 2 * length * graph.cachedValues();
  return graph
    .layers()
    .reduce(
      (sum, layer) => sum + residentBytes(layoutFor(settingsOf(layer), layer)!),
      cacheBytes * draftBatch(samples, cacheBytes),
    );
}

function draftLayers(model: OpenedModel, context: SolveContext): LayerSource {
  const settingsOf = draftSettings(model);
  return {
    layout: (layer) => layoutFor(settingsOf(layer), layer),
    packed: (scope, layer) =>
      withScope(async (temporary) =>
        solveLayer(
          context,
          scope,
          await readFloatRows(context.engine, temporary, model.checkpoint, layer),
          settingsOf(layer),
        ),
      ),
  };
}

/** Text that the model writes at temperature 1, from its start token. */
export async function sampledWindows(
  model: OpenedModel,
  { samples, length }: CalibrationSize,
  context: SolveContext,
  { onProgress, signal }: JobOptions,
): Promise<Int32Array[]> {
  const { engine } = context;
  const random = new Random(context.seed, 2);
  const [start] = [...specialTokens(model, 'bos_token_id'), ...specialTokens(model, 'eos_token_id')];
  const sequences = Array.from({ length: samples }, () => ({
    tokens: [start ?? random.below(model.architecture.vocabulary)],
    pages: [] as number[],
    sampler: samplerFor({ temperature: 1, seed: random.word() }),
  }));
  const together = (pageBytes: number): number => draftBatch(samples, pageBytes * pagesFor(length));
  const network = await Network.load(engine, model, model.architecture, {
    source: draftLayers(model, context),
    kvCache: 'float16',
    cachePages: (pageBytes) => together(pageBytes) * pagesFor(length),
    onProgress,
    signal,
  });
  try {
    const report = (done: number): void => onProgress?.({ stage: 'sample', done, total: samples * length });
    report(0);
    for (const { first, count } of evenSpans(samples, together(network.cache.pageBytes))) {
      const batch = sequences.slice(first, first + count);
      for (let position = 0; position < length - 1; position++) {
        signal?.throwIfAborted();
        for (const { pages } of batch) network.cache.grow(pages, position + 1);
        const { logits, done } = network.step(
          batch.map(({ tokens, pages }) => ({ tokens: tokens.slice(-1), position, pages, outputs: 1 })),
        );
        const samplers = batch.map(({ sampler, tokens }) => sampler(tokens, 1));
        const [sampled] = await Promise.all([engine.run('sample', { logits, samplers }), done]);
        if (sampled.includes(-1))
          throw new LowbitError(
            'NOT_FINITE',
            'The tensor "logits" holds NaN or infinity while sampling calibration text.',
          );
        batch.forEach(({ tokens }, row) => tokens.push(sampled[row]!));
        report(first * length + count * (position + 2));
      }
      for (const { pages } of batch) network.cache.release(pages);
    }
    return sequences.map(({ tokens }) => Int32Array.from(tokens));
  } finally {
    network.release();
  }
}
