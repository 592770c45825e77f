// Each text is a request of its own, so texts of any length, and of other calls, share passes without padding.
import pLimit, { type LimitFunction } from 'p-limit';
import { onAbort, unlessAborted } from '../common/abort.js';
import { invalidArgument } from '../common/arguments.js';
import type { Encoded } from '../io/tokenizer.js';
import type { SchedulerLimits } from './policy.js';
import { queueFull } from './scheduler.js';
import type { InputEncoder, TextInput } from './text-inputs.js';

const TEXTS_PER_TRIP = 64;

export class TextQueue {
  /** Places in the scheduler's queue, which the texts of all calls take in turn. */
  readonly #inTurn: LimitFunction;
  #calls = 0;

  constructor(private readonly limits: SchedulerLimits) {
    // Twice a batch, so that the next texts are ready when these are done.
    this.#inTurn = pLimit(limits.maxBatch + Math.min(limits.maxBatch, limits.maxQueue));
  }

  /** A call counts as one request against the limits, however many texts it has. */
  async run<Result>(
    encoder: InputEncoder,
    inputs: readonly TextInput[],
    signal: AbortSignal | undefined,
    read: (encoded: Encoded, signal: AbortSignal) => Promise<Result>,
  ): Promise<Result[]> {
    signal?.throwIfAborted();
    if (this.#calls >= this.limits.maxBatch + this.limits.maxQueue) throw queueFull(this.limits);
    this.#calls++;
    // The first failure withdraws the call's other requests.
    const failure = new AbortController();
    const ignoreAbort = onAbort(signal, () => failure.abort(signal!.reason));

    const results = Array.from<Result>({ length: inputs.length });
    let next = 0;
    let trip: Promise<Encoded[]>;
    const work = async (): Promise<void> => {
      for (let index = next++; index < inputs.length; index = next++) {
        if (index % TEXTS_PER_TRIP === 0)
          trip = encoder.encode(inputs.slice(index, index + TEXTS_PER_TRIP), failure.signal);
        const encoded = (await trip)[index % TEXTS_PER_TRIP]!;
        if (encoded.ids.length === 0)
          throw invalidArgument(`text ${index}`, 'at least one token long', inputs[index]);
        results[index] = await this.#inTurn(() => read(encoded, failure.signal));
      }
    };
    try {
      const workers = Array.from({ length: Math.min(inputs.length, this.#inTurn.concurrency) }, work);
      await unlessAborted(Promise.all(workers), failure.signal);
      return results;
    } finally {
      this.#calls--;
      failure.abort();
      ignoreAbort();
    }
  }
}
