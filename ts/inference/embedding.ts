import pLimit, { type LimitFunction } from 'p-limit';
import { onAbort, unlessAborted } from '../common/abort.js';
import { invalidArgument } from '../common/arguments.js';
import { LIMITS } from '../common/limits.js';
import type { Tokenizer } from '../io/tokenizer.js';
import { pool, type Pooling } from '../runtime/pooling.js';
import type { SchedulerLimits } from './policy.js';
import { queueFull, type Scheduler } from './scheduler.js';

export interface EmbeddingSettings extends Pooling {
  maxTokens: number;
  lowerCase: boolean;
  prompt: string;
}

const TEXTS_PER_TRIP = 64;

/** Each text is a request of its own, so texts of any length, and of other calls, share passes without padding. */
export class Embedder {
  /** Places in the scheduler's queue, which the texts of all calls take in turn. */
  readonly #inTurn: LimitFunction;
  #calls = 0;
  #rows = new Float32Array(0);

  constructor(
    private readonly scheduler: Scheduler,
    private readonly limits: SchedulerLimits,
    private readonly settings: EmbeddingSettings,
  ) {
    // Twice a batch, so that the next texts are ready when these are done.
    this.#inTurn = pLimit(limits.maxBatch + Math.min(limits.maxBatch, limits.maxQueue));
  }

  /** A call counts as one request against the limits, however many texts it has. */
  async embed(tokenizer: Tokenizer, texts: readonly string[], signal?: AbortSignal): Promise<Float32Array[]> {
    const own = this.#prepared(texts, tokenizer);
    signal?.throwIfAborted();
    if (this.#calls >= this.limits.maxBatch + this.limits.maxQueue) throw queueFull(this.limits);
    this.#calls++;
    // The first failure withdraws the call's other requests.
    const failure = new AbortController();
    const ignoreAbort = onAbort(signal, () => failure.abort(signal!.reason));

    const vectors = Array.from<Float32Array>({ length: own.length });
    let next = 0;
    let encoded: Promise<number[][]>;
    const work = async (): Promise<void> => {
      for (let index = next++; index < own.length; index = next++) {
        if (index % TEXTS_PER_TRIP === 0)
          encoded = tokenizer.encodeEach(
            own.slice(index, index + TEXTS_PER_TRIP),
            this.settings.maxTokens,
            failure.signal,
          );
        const ids = (await encoded)[index % TEXTS_PER_TRIP]!;
        if (ids.length === 0) throw invalidArgument(`text ${index}`, 'at least one token long', texts[index]);
        vectors[index] = await this.#inTurn(() => this.#vectorOf(ids, failure.signal));
      }
    };
    try {
      const workers = Array.from({ length: Math.min(own.length, this.#inTurn.concurrency) }, work);
      await unlessAborted(Promise.all(workers), failure.signal);
      return vectors;
    } finally {
      this.#calls--;
      failure.abort();
      ignoreAbort();
    }
  }

  #prepared(texts: readonly string[], { keepsEnd }: Tokenizer): string[] {
    const { maxTokens, lowerCase, prompt } = this.settings;
    if (!Array.isArray(texts)) throw invalidArgument('the texts', 'an array of strings', texts);
    return Array.from(texts, (text, index) => {
      if (typeof text !== 'string') throw invalidArgument(`text ${index}`, 'a string', text);
      const most = maxTokens * LIMITS.charactersPerToken;
      const whole = prompt + text;
      const kept = keepsEnd ? whole.slice(-most) : whole.slice(0, most);
      // sentence-transformers lowers each letter by itself, so a sigma never takes its final form.
      return lowerCase ? kept.replaceAll('Σ', 'σ').toLowerCase() : kept;
    });
  }

  async #vectorOf(ids: number[], signal: AbortSignal): Promise<Float32Array> {
    const { settings } = this;
    let vector: Float32Array;
    await this.scheduler.readOutputs(ids, signal, (rows) => {
      const length = rows.rows * rows.columns;
      if (this.#rows.length < length) this.#rows = new Float32Array(length);
      vector = pool(rows.read(this.#rows.subarray(0, length)), rows.columns, settings);
    });
    return vector!;
  }
}
