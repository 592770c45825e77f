// Embedders and classifiers against a reference, line by line.
import { LowbitError } from '../common/errors.js';
import { sumOf } from '../common/numbers.js';
import type { JobOptions } from '../common/progress.js';
import { evenSpans } from '../common/spans.js';
import { dot } from '../common/tensor.js';
import { loadModel } from '../inference/load-model.js';
import type { Model } from '../inference/model.js';
import { type Corpus, textOf } from '../io/text-source.js';
import type { EngineOptions } from '../native/engine.js';

const TEXTS_PER_CALL = 64;

/** The first `most` that are not blank. */
export function linesOf(corpus: Corpus, most: number): string[] {
  const text = textOf(corpus);
  const lines: string[] = [];
  for (const [line] of text.matchAll(/[^\n]+/g)) {
    if (lines.length === most) break;
    if (line.trim() !== '') lines.push(line);
  }
  if (lines.length === 0) throw new LowbitError('INVALID_TEXT', 'The text has only blank lines.');
  // The start of a longer text may end within a line.
  return corpus.whole || !text.endsWith(lines.at(-1)!) ? lines : lines.slice(0, -1);
}

function logProbabilities(logits: Float32Array): number[] {
  const largest = logits.reduce((a, b) => Math.max(a, b));
  const total = largest + Math.log(sumOf(logits, (logit) => Math.exp(logit - largest)));
  return Array.from(logits, (logit) => logit - total);
}

export function divergence(actual: Float32Array, expected: Float32Array): number {
  const [own, wanted] = [logProbabilities(actual), logProbabilities(expected)];
  return Math.max(
    0,
    wanted.reduce((sum, log, label) => sum + Math.exp(log) * (log - own[label]!), 0),
  );
}

export function labelOf(logits: Float32Array): number {
  return logits.reduce((best, logit, label) => (logit > logits[best]! ? label : best), 0);
}

/** Loads the models for as long as `use` runs. The caller has their warnings already. */
export async function withModels<Result>(
  sources: readonly string[],
  { threads, device, onProgress, signal }: EngineOptions & JobOptions,
  use: (models: Model[]) => Promise<Result>,
): Promise<Result> {
  const models: Model[] = [];
  try {
    for (const source of sources)
      models.push(await loadModel(source, { threads, device, onProgress, signal, onWarning: () => {} }));
    return await use(models);
  } finally {
    await Promise.all(models.map((model) => model.dispose()));
  }
}

export interface LineScores {
  cosineSimilarity: number | null;
  klDivergence: number | null;
  top1Agreement: number | null;
  tokens: number;
  windows: number;
}

/** The mean cosine between two embedders' vectors, or how far two classifiers agree. */
export function compareOnLines(
  sources: readonly [string, string],
  lines: readonly string[],
  job: EngineOptions & JobOptions,
): Promise<LineScores> {
  const { onProgress, signal } = job;
  return withModels(sources, job, async (models) => {
    const [model, reference] = models as [Model, Model];
    const task = model.labels.length > 0 ? 'classify' : 'embed';
    let [sum, agreed, tokens] = [0, 0, 0];
    onProgress?.({ stage: 'evaluate', done: 0, total: lines.length });
    for (const { first, count } of evenSpans(lines.length, TEXTS_PER_CALL)) {
      const texts = lines.slice(first, first + count);
      const [actual, expected] = [
        await model[task](texts, { signal }),
        await reference[task](texts, { signal }),
      ];
      for (const [index, a] of actual.entries()) {
        const b = expected[index]!;
        if (a.length !== b.length) {
          throw new LowbitError(
            'INVALID_ARGUMENT',
            `The model and its reference give vectors of ${a.length} and ${b.length} values.`,
          );
        }
        sum += task === 'embed' ? dot(a, b) / Math.sqrt(dot(a, a) * dot(b, b)) || 0 : divergence(a, b);
        agreed += Number(labelOf(a) === labelOf(b));
        tokens += Math.min((await model.encode(texts[index]!)).length, model.contextLength);
      }
      onProgress?.({ stage: 'evaluate', done: first + count, total: lines.length });
    }
    const windows = lines.length;
    if (task === 'embed')
      return { cosineSimilarity: sum / windows, klDivergence: null, top1Agreement: null, tokens, windows };
    return {
      cosineSimilarity: null,
      klDivergence: sum / windows,
      top1Agreement: agreed / windows,
      tokens,
      windows,
    };
  });
}
