// Perplexity on a text, and the distance from a reference model.
import { checkInteger } from '../common/arguments.js';
import { LowbitError, notFinite } from '../common/errors.js';
import type { JobOptions } from '../common/progress.js';
import { evenSpans } from '../common/spans.js';
import type { CacheFormat } from '../formats/cache.js';
import { DATA_LIMITS, pastLimit } from '../io/data/limits.js';
import {
  CHARACTERS_PER_TOKEN,
  type Corpus,
  loadStart,
  type Reading,
  type TextSource,
} from '../io/text-source.js';
import { tokensOf } from '../models/corpus-tokens.js';
import { tasksOf } from '../inference/text-tasks.js';
import { requireText, withEncoder } from '../models/encoder.js';
import { type OpenedModel, openModel } from '../models/open.js';
import { type Engine, type EngineOptions, withEngine } from '../native/engine.js';
import type { PageLayout } from '../native/operations.js';
import { Network } from '../runtime/network.js';
import { ownPages, pagesNeeded } from '../runtime/page-pool.js';
import { compareOnLines, linesOf } from './lines.js';
import { RoutingAgreement } from './routing-agreement.js';

export interface EvaluateOptions extends EngineOptions, JobOptions {
  model: string;
  text: TextSource;
  /** The column or key that holds the text or the messages, where that is not evident. */
  column?: string;
  /** The model to compare with, usually the float one. */
  reference?: string;
  /** Tokens in a window. Defaults to 1024, or the model's context if that is shorter. */
  context?: number;
  /** Use only the first so many windows. For an encoder, each line is a window. */
  windows?: number;
  /** The model's KV cache, in place of the one it was saved with. The reference keeps its own. */
  kvCache?: CacheFormat;
}

export interface Evaluation {
  /** Null for an encoder. */
  perplexity: number | null;
  /** For an embedder: the mean cosine between its vector for a line and the reference's. */
  cosineSimilarity: number | null;
  /** How many a decoder predicted, all but the first of each window, or an encoder read. */
  tokens: number;
  windows: number;
  /** The mean KL divergence from the reference, in nats. These three are null without a reference. */
  klDivergence: number | null;
  top1Agreement: number | null;
  referencePerplexity: number | null;
  /** For a mixture of experts with a reference: the share of the reference's choices of an expert that it makes too. */
  routingAgreement?: number;
  /** What the checkpoints hold that lowbit does not know, or does not follow, and windows that the text lacks. */
  warnings: string[];
}

type Scores = Omit<Evaluation, 'warnings'>;

export const PASS_TOKENS = 256;
const MOST_WINDOWS = 2 ** 31;
const USUAL_CONTEXT = 1024;

export function windowLength(models: readonly OpenedModel[], asked?: number): number {
  const longest = Math.min(...models.map((model) => model.architecture.context));
  return checkInteger('context', asked ?? Math.min(USUAL_CONTEXT, longest), 2, longest);
}

/** Reads as much as the windows need. Without a number of windows, that is all of it. */
export async function loadEvaluationText(
  { text, windows, context }: Pick<EvaluateOptions, 'text' | 'windows' | 'context'>,
  reading: Reading = {},
): Promise<Corpus> {
  const most = checkInteger('windows', windows ?? MOST_WINDOWS, 1, MOST_WINDOWS);
  // Only the model can say whether the context is valid.
  const length = Number.isInteger(context) ? context! : USUAL_CONTEXT;
  const corpus = await loadStart('text', text, (most + 1) * length * 2 * CHARACTERS_PER_TOKEN, reading);
  if (corpus.whole || windows !== undefined) return corpus;
  throw pastLimit(
    String(text),
    DATA_LIMITS.evaluatedCharacters,
    'characters in one evaluation',
    'Pass --windows (the option "windows") to score its start.',
  );
}

function tooFewInStart(found: number, most: number): LowbitError {
  return new LowbitError(
    'LIMIT_EXCEEDED',
    `As much of the text as one evaluation reads has ${found} windows, fewer than the ${most} asked for. Ask for fewer.`,
  );
}

export function shortfall(found: number, asked: number | undefined): string[] {
  if (asked === undefined || found >= asked) return [];
  return [`The text fills only ${found} of the ${asked} windows asked for.`];
}

/** Whole windows without overlap. A text shorter than one is a window by itself. */
export async function windowsOf(
  model: OpenedModel,
  text: Corpus,
  length: number,
  most: number,
  signal?: AbortSignal,
): Promise<Int32Array[]> {
  // A start of the text is enough if it has a window to spare, so that its cut end is not used.
  const wanted = (most + 1) * length;
  const tokens = await withEncoder(model, (encode) => tokensOf(encode, text, wanted), signal);
  if (!text.whole && tokens.length < wanted)
    throw tooFewInStart(Math.max(0, Math.floor(tokens.length / length) - 1), most);
  if (tokens.length < 2)
    throw new LowbitError(
      'INVALID_TEXT',
      `The text has ${tokens.length} tokens, and evaluation needs at least 2.`,
    );
  const count = Math.min(most, Math.max(1, Math.floor(tokens.length / length)));
  return Array.from({ length: count }, (_, index) => tokens.subarray(index * length, (index + 1) * length));
}

async function scoreWindows(
  engine: Engine,
  networks: readonly Network[],
  reference: Network | undefined,
  windows: readonly Int32Array[],
  { onProgress, signal }: JobOptions,
): Promise<Scores[]> {
  const tokens = windows.length * (windows[0]!.length - 1);
  const routing = networks.map(() => new RoutingAgreement());
  const all = reference ? [reference, ...networks] : networks;
  // For each network: the loss, the divergence and the agreement.
  const sums = all.map(() => [0, 0, 0]);
  let done = 0;
  onProgress?.({ stage: 'evaluate', done, total: tokens });
  for (const window of windows) {
    for (const { first, count } of evenSpans(window.length - 1, PASS_TOKENS)) {
      signal?.throwIfAborted();
      const next = {
        tokens: window.subarray(first, first + count),
        position: first,
        length: window.length,
        outputs: count,
      };
      const targets = window.subarray(first + 1, first + count + 1);
      const passes = all.map((network) =>
        network.forward([{ ...next, pages: ownPages(network.cache.layout, window.length) }]),
      );
      const scoring = passes.map(({ logits }, index) =>
        engine.run('score', {
          logits,
          reference: reference && index > 0 ? passes[0]!.logits : undefined,
          targets,
        }),
      );
      const [scores] = await Promise.all([Promise.all(scoring), ...passes.map((pass) => pass.done)]);
      if (!scores.every((own) => own.every(Number.isFinite))) throw notFinite('The tensor "logits"');
      scores.forEach((own, index) => own.forEach((score, kind) => (sums[index]![kind]! += score)));
      if (reference) routing.forEach((own, index) => own.add(passes[index + 1]!.routes, passes[0]!.routes));
      done += count;
      onProgress?.({ stage: 'evaluate', done, total: tokens });
    }
  }
  const referencePerplexity = reference ? Math.exp(sums.shift()![0]! / tokens) : null;
  return sums.map(([loss, divergence, agreement], index) => ({
    perplexity: Math.exp(loss! / tokens),
    cosineSimilarity: null,
    tokens,
    windows: windows.length,
    klDivergence: reference ? Math.max(0, divergence! / tokens) : null,
    top1Agreement: reference ? agreement! / tokens : null,
    referencePerplexity,
    ...routing[index]!.result(),
  }));
}

/** All the decoders are in memory at once, so that the reference runs once for all. */
export function evaluateDecoders(
  models: readonly OpenedModel[],
  reference: OpenedModel | undefined,
  text: Corpus,
  options: Omit<EvaluateOptions, 'model' | 'text' | 'column' | 'reference'>,
): Promise<Scores[]> {
  const all = reference ? [...models, reference] : models;
  const vocabularies = new Set(all.map((model) => model.architecture.vocabulary));
  if (vocabularies.size > 1) {
    throw new LowbitError(
      'INVALID_ARGUMENT',
      `The model and its reference have vocabularies of ${[...vocabularies].join(' and ')} tokens.`,
    );
  }
  const length = windowLength(all, options.context);
  return withEngine(options, async (engine) => {
    const windows = await windowsOf(
      models[0]!,
      text,
      length,
      options.windows ?? MOST_WINDOWS,
      options.signal,
    );
    const settings = {
      ...options,
      routesToo: !!reference,
      cachePages: (layout: PageLayout): number => pagesNeeded(layout, { tokens: length }),
    };
    const networks: Network[] = [];
    try {
      for (const [index, model] of all.entries()) {
        const kvCache = index < models.length ? options.kvCache : undefined;
        networks.push(await Network.load(engine, model, model.architecture, { ...settings, kvCache }));
      }
      return await scoreWindows(
        engine,
        networks.slice(0, models.length),
        networks[models.length],
        windows,
        options,
      );
    } finally {
      for (const network of networks) network.release();
    }
  });
}

export async function evaluateOn(
  text: Corpus,
  options: Omit<EvaluateOptions, 'text' | 'column'>,
): Promise<Evaluation> {
  const model = await openModel(options.model, options);
  const reference = options.reference === undefined ? undefined : await openModel(options.reference, options);
  for (const own of reference ? [model, reference] : [model]) requireText(own);
  const kinds = [model.architecture.kind, reference?.architecture.kind];
  const warnings = [...new Set([...model.warnings, ...(reference?.warnings ?? [])])];
  const most = options.windows ?? MOST_WINDOWS;
  if (!kinds.includes('encoder')) {
    const scores = (await evaluateDecoders([model], reference, text, options))[0]!;
    const embed = [model, reference].every(
      (own) => own && tasksOf(own.architecture, own.sentences).includes('embed'),
    );
    if (!embed || text.passages.some((passage) => typeof passage !== 'string'))
      return { ...scores, warnings };
    const { cosineSimilarity } = await compareOnLines(
      [options.model, options.reference!],
      linesOf(text, most),
      options,
    );
    return { ...scores, cosineSimilarity, warnings };
  }
  if (kinds[0] !== kinds[1] || options.context !== undefined || options.kvCache) {
    throw new LowbitError(
      'INVALID_ARGUMENT',
      'An encoder is evaluated against another encoder as its reference, and takes no context and no cache.',
    );
  }
  if (model.architecture.classifier?.labels.length === 1)
    throw new LowbitError(
      'UNSUPPORTED_MODEL',
      `${options.model} scores pairs of texts, so lines of text cannot judge it.`,
    );
  const lines = linesOf(text, most);
  if (!text.whole && lines.length < most) throw tooFewInStart(lines.length, most);
  const compared = await compareOnLines([options.model, options.reference!], lines, options);
  return { perplexity: null, ...compared, referencePerplexity: null, warnings };
}
