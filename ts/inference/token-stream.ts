// The pieces of a prompt's completions, as the stream that a caller iterates over.
import type { Generation, Outlet } from './generation.js';
import type { GeneratedToken, TokenStream } from './pieces.js';
import type { Scheduler } from './scheduler.js';

/** A reader this far behind, for each completion, has them paused. */
const UNREAD_LIMIT = 64;

export class Completions implements Outlet {
  readonly #unread: GeneratedToken[] = [];
  readonly #paused = new Set<Generation>();
  readonly #ends: (() => void)[] = [];
  #closed = false;
  #failure: { error: unknown } | undefined;
  #notify: (() => void) | undefined;

  constructor(
    private readonly generations: readonly Generation[],
    private readonly signal: AbortSignal | undefined,
  ) {
    for (const generation of generations) generation.outlet = this;
  }

  put(piece: GeneratedToken, from: Generation): boolean {
    this.#unread.push(piece);
    this.#notify?.();
    if (!piece.finishReason && this.#unread.length >= UNREAD_LIMIT * this.generations.length)
      this.#paused.add(from);
    else this.#paused.delete(from);
    return !this.#paused.has(from);
  }

  fail(error: unknown): void {
    this.#failure ??= { error };
    this.#notify?.();
  }

  /** Frees the requests at once, and ends the stream. */
  close(): void {
    this.#closed = true;
    for (const end of this.#ends) end();
    for (const generation of this.generations) generation.release();
    this.#notify?.();
  }

  async *stream(scheduler: Scheduler): TokenStream {
    try {
      for (const generation of this.generations) this.#ends.push(scheduler.submit(generation, this.signal));
      for (let open = this.generations.length; open > 0 && !this.#closed;) {
        if (this.#failure) throw this.#failure.error;
        const piece = this.#unread.shift();
        if (piece) {
          if (piece.finishReason) open--;
          yield piece;
        } else if (this.#paused.size > 0) {
          for (const generation of this.#paused) scheduler.resume(generation);
          this.#paused.clear();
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
 * The stream of what `prepare` makes at the first `next()`. A generator runs `return()` only after a pending `next()`,
 * which may wait on a long prompt or a queue, so closing acts first, and aborts `closing`.
 */
export function streamOf(
  scheduler: Scheduler,
  prepare: (closing: AbortController) => Promise<Completions>,
): TokenStream {
  let completions: Completions | undefined;
  let closed = false;
  const closing = new AbortController();
  const stream = (async function* (): TokenStream {
    try {
      completions = await prepare(closing);
    } catch (error) {
      if (!closed || error !== closing.signal.reason) throw error;
    }
    if (closed) completions?.close();
    else yield* completions!.stream(scheduler);
  })();
  for (const method of ['return', 'throw'] as const) {
    const original = stream[method].bind(stream);
    stream[method] = (value) => {
      closed = true;
      if (completions) completions.close();
      else closing.abort();
      return original(value);
    };
  }
  return stream;
}
