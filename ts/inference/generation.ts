// One streaming request: from sampled tokens to the pieces that a caller iterates over.
import { checkInteger, checkOptions, invalidArgument } from '../common/arguments.js';
import type { TextStream } from '../io/tokenizer.js';
import type { Sampler } from '../native/jobs.js';
import { SAMPLING_OPTIONS, type SamplingOptions, samplerFor } from './sampling.js';
import type { SamplingRequest, Scheduler } from './scheduler.js';
import { StopStrings } from './stop-strings.js';

export interface GenerateOptions extends SamplingOptions {
  /** Defaults to 256. Generation also ends where the context does. */
  maxTokens?: number;
  /** Generation ends before the first of these. */
  stop?: string | readonly string[];
  /** Go on past end tokens. */
  ignoreEos?: boolean;
  signal?: AbortSignal;
}

export interface GeneratedToken {
  token: number;
  /** Empty while a character or a stop string may be incomplete, and for special tokens. */
  text: string;
  /** On the last piece only. */
  finishReason?: 'stop' | 'length';
}

export type TokenStream = AsyncGenerator<GeneratedToken, void, undefined>;

export interface GenerationSettings {
  maxTokens: number;
  stops: readonly string[];
  ignoreEos: boolean;
  sampler: ReturnType<typeof samplerFor>;
  signal?: AbortSignal;
}

const MOST_STOPS = 64;
const LONGEST_STOP = 1024;
/** A reader this far behind has its sequence paused. */
const UNREAD_LIMIT = 64;

export function checkGenerateOptions(options: GenerateOptions): GenerationSettings {
  checkOptions(options, [...SAMPLING_OPTIONS, 'maxTokens', 'stop', 'ignoreEos', 'signal']);
  const stops = [options.stop ?? []].flat();
  if (
    stops.length > MOST_STOPS ||
    stops.some((stop) => typeof stop !== 'string' || stop === '' || stop.length > LONGEST_STOP)
  ) {
    throw invalidArgument(
      'stop',
      `at most ${MOST_STOPS} strings of 1 to ${LONGEST_STOP} characters`,
      options.stop,
    );
  }
  const { maxTokens = 256, ignoreEos = false, signal } = options;
  if (maxTokens !== Infinity) checkInteger('maxTokens', maxTokens, 0, Number.MAX_SAFE_INTEGER);
  if (typeof ignoreEos !== 'boolean') throw invalidArgument('ignoreEos', 'true or false', ignoreEos);
  // A lone surrogate in a stop string could otherwise cut a character in two.
  return {
    maxTokens,
    stops: stops.map((stop) => Buffer.from(stop).toString()),
    ignoreEos,
    sampler: samplerFor(options),
    signal,
  };
}

export class Generation implements SamplingRequest {
  readonly wantsLogits = false;
  readonly #promptLength: number;
  readonly #stops: StopStrings;
  readonly #unread: GeneratedToken[] = [];
  #paused = false;
  #closed = false;
  #end: (() => void) | undefined;
  #failure: { error: unknown } | undefined;
  #notify: (() => void) | undefined;

  constructor(
    readonly tokens: number[],
    private readonly settings: GenerationSettings,
    private readonly endTokens: readonly number[],
    private readonly text: TextStream | undefined,
  ) {
    this.#promptLength = tokens.length;
    this.#stops = new StopStrings(settings.stops);
  }

  sampler(): Sampler {
    return this.settings.sampler(this.tokens, this.#promptLength);
  }

  onToken(token: number): 'continue' | 'pause' | 'done' {
    const ended = !this.settings.ignoreEos && this.endTokens.includes(token);
    const last = ended || this.tokens.length - this.#promptLength >= this.settings.maxTokens;
    const decoded = (ended ? '' : (this.text?.push(token) ?? '')) + (last ? (this.text?.flush() ?? '') : '');
    const piece: GeneratedToken = { token, text: this.#stops.push(decoded) };
    if (last || this.#stops.stopped) {
      piece.text += this.#stops.flush();
      piece.finishReason = ended || this.#stops.stopped ? 'stop' : 'length';
    }
    this.#unread.push(piece);
    this.#notify?.();
    if (piece.finishReason) return 'done';
    this.#paused = this.#unread.length >= UNREAD_LIMIT;
    return this.#paused ? 'pause' : 'continue';
  }

  fail(error: unknown): void {
    this.#failure ??= { error };
    this.#notify?.();
  }

  /** Frees the request at once, and ends its stream. */
  close(): void {
    this.#closed = true;
    this.#end?.();
    this.#notify?.();
  }

  async *stream(scheduler: Scheduler): TokenStream {
    this.#end = scheduler.submit(this, this.settings.signal);
    try {
      while (!this.#closed) {
        if (this.#failure) throw this.#failure.error;
        const piece = this.#unread.shift();
        if (piece) {
          yield piece;
          if (piece.finishReason) return;
        } else if (this.#paused) {
          this.#paused = false;
          scheduler.resume(this);
        } else {
          await new Promise<void>((resolve) => (this.#notify = resolve));
        }
      }
    } finally {
      this.close();
    }
  }
}

/**
 * The stream of the generation that `prepare` makes at the first `next()`. A generator runs `return()` only
 * after a pending `next()`, which may wait on a long prompt or a queue, so closing acts first, and aborts `closing`.
 */
export function streamOf(
  scheduler: Scheduler,
  prepare: (closing: AbortController) => Promise<Generation | undefined>,
): TokenStream {
  let generation: Generation | undefined;
  let closed = false;
  const closing = new AbortController();
  const stream = (async function* (): TokenStream {
    try {
      generation = await prepare(closing);
    } catch (error) {
      if (!closed || error !== closing.signal.reason) throw error;
    }
    if (generation && !closed) yield* generation.stream(scheduler);
  })();
  for (const method of ['return', 'throw'] as const) {
    const original = stream[method].bind(stream);
    stream[method] = (value) => {
      closed = true;
      if (generation) generation.close();
      else closing.abort();
      return original(value);
    };
  }
  return stream;
}
