import { setMaxListeners } from 'node:events';
import { invalidArgument } from '../common/arguments.js';
import type { Tokenizer } from '../io/tokenizer.js';
import { LIMITS } from '../common/limits.js';
import { pool, type Pooling } from '../runtime/pooling.js';
import type { Scheduler } from './scheduler.js';

export interface EmbeddingSettings extends Pooling {
  maxTokens: number;
  lowerCase: boolean;
  /** How many of a call's texts are in the scheduler's queue at a time. */
  atOnce: number;
}

const TEXTS_PER_TRIP = 64;

/** Each text is a request of its own, so texts of any length, and of other calls, share passes without padding. */
export async function embedTexts(
  scheduler: Scheduler,
  tokenizer: Tokenizer,
  texts: readonly string[],
  settings: EmbeddingSettings,
  signal?: AbortSignal,
): Promise<Float32Array[]> {
  if (!Array.isArray(texts)) throw invalidArgument('the texts', 'an array of strings', texts);
  const own = Array.from(texts, (text, index) => {
    if (typeof text !== 'string') throw invalidArgument(`text ${index}`, 'a string', text);
    const kept = text.trim().slice(0, settings.maxTokens * LIMITS.charactersPerToken);
    return settings.lowerCase ? kept.toLowerCase() : kept;
  });
  // The first failure withdraws the call's other requests.
  const failure = new AbortController();
  const abort = (): void => failure.abort(signal!.reason);
  setMaxListeners(0, failure.signal);
  signal?.throwIfAborted();
  signal?.addEventListener('abort', abort);

  const vectors = Array.from<Float32Array>({ length: own.length });
  let buffer = new Float32Array(0);
  let next = 0;
  let encoded: Promise<number[][]>;
  const work = async (): Promise<void> => {
    for (let index = next++; index < own.length; index = next++) {
      if (index % TEXTS_PER_TRIP === 0)
        encoded = tokenizer.encodeEach(own.slice(index, index + TEXTS_PER_TRIP));
      const ids = (await encoded)[index % TEXTS_PER_TRIP]!;
      if (ids.length === 0) throw invalidArgument(`text ${index}`, 'at least one token long', texts[index]);
      // The last token closes the text, and stays.
      ids.splice(settings.maxTokens - 1, ids.length - settings.maxTokens);
      await scheduler.readOutputs(ids, failure.signal, (rows) => {
        if (buffer.length < rows.rows * rows.columns) buffer = new Float32Array(rows.rows * rows.columns);
        vectors[index] = pool(
          rows.read(buffer.subarray(0, rows.rows * rows.columns)),
          rows.columns,
          settings,
        );
      });
    }
  };
  try {
    await Promise.all(Array.from({ length: Math.min(own.length, settings.atOnce) }, work));
    return vectors;
  } finally {
    failure.abort();
    signal?.removeEventListener('abort', abort);
  }
}
