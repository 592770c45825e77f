import { LowbitError } from '../common/errors.js';
import type { JobOptions } from '../common/progress.js';
import { evenSpans } from '../common/spans.js';
import { dot } from '../common/tensor.js';
import { loadModel } from '../inference/model.js';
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

/** The mean cosine between two encoders' vectors for each line. */
export async function compareEmbeddings(
  sources: readonly [string, string],
  lines: readonly string[],
  { threads, device, onProgress, signal }: EngineOptions & JobOptions,
): Promise<{ cosineSimilarity: number; tokens: number; windows: number }> {
  // The caller has the warnings already.
  const options = { threads, device, onProgress, signal, onWarning: (): void => {} };
  const model = await loadModel(sources[0], options);
  const reference = await loadModel(sources[1], options).catch(async (error: unknown) => {
    await model.dispose();
    throw error;
  });
  try {
    let [sum, tokens] = [0, 0];
    onProgress?.({ stage: 'evaluate', done: 0, total: lines.length });
    for (const { first, count } of evenSpans(lines.length, TEXTS_PER_CALL)) {
      const texts = lines.slice(first, first + count);
      const [actual, expected] = [
        await model.embed(texts, { signal }),
        await reference.embed(texts, { signal }),
      ];
      for (const [index, a] of actual.entries()) {
        const b = expected[index]!;
        if (a.length !== b.length) {
          throw new LowbitError(
            'INVALID_ARGUMENT',
            `The model and its reference give vectors of ${a.length} and ${b.length} values.`,
          );
        }
        sum += dot(a, b) / Math.sqrt(dot(a, a) * dot(b, b)) || 0;
        tokens += Math.min((await model.encode(texts[index]!)).length, model.contextLength);
      }
      onProgress?.({ stage: 'evaluate', done: first + count, total: lines.length });
    }
    return { cosineSimilarity: sum / lines.length, tokens, windows: lines.length };
  } finally {
    await Promise.all([model.dispose(), reference.dispose()]);
  }
}
