// Continuous batching: every forward pass serves all the sequences that have something to compute.
import { LowbitError, notFinite } from '../common/errors.js';
import type { Sampler } from '../native/jobs.js';
import type { Matrix } from '../native/memory.js';
import { checkLength } from '../common/tensor.js';
import type { Continuation, Network } from '../runtime/network.js';
import { pagesFor } from '../runtime/kv-cache.js';

interface BaseRequest {
  /** The sequence so far. The scheduler appends what it samples. */
  readonly tokens: number[];
  fail(error: unknown): void;
}

export interface SamplingRequest extends BaseRequest {
  sampler(): Sampler;
  /** `pause` holds the request until it is resumed. */
  onToken(token: number): 'continue' | 'pause' | 'done';
}

interface LogitsRequest extends BaseRequest {
  /** The rows are valid during the call. */
  onLogits(logits: Matrix, firstPosition: number): void;
}

export type Request = SamplingRequest | LogitsRequest;

export interface SchedulerLimits {
  /** Sequences that share a forward pass. */
  maxBatch: number;
  /** Requests that may wait beyond those. */
  maxQueue: number;
}

interface Sequence {
  request: Request;
  /** How many of the request's tokens the cache holds. */
  cached: number;
  pages: number[];
}

interface Part extends Continuation {
  sequence: Sequence;
}

/** Prompt tokens in one pass: enough for the kernels' full speed, or few while other streams wait on it. */
const PROMPT_CHUNK = 512;
const SHARED_PROMPT_CHUNK = 64;
/** An encoder's threads take separate texts, and need more of them to share evenly. */
const TEXT_CHUNK = 2048;
/** What the oldest prompt gets even so, or a stream of short ones would starve it. */
const OLDEST_PROMPT_SHARE = 32;
/** Bounds the logits that the event loop copies at once. */
const LOGIT_VALUES_PER_STEP = 2 ** 22;
/** How long a paused sequence keeps its pages, and an idle cache its memory. */
const LINGER_MS = 5000;

/**
 * A sequence that loses its pages is simply computed again. Its output does not change, because no
 * kernel's result depends on how rows are batched.
 */
export class Scheduler {
  /** Oldest first. When pages run out, the youngest give way. */
  readonly #running: Sequence[] = [];
  readonly #waiting: Sequence[] = [];
  readonly #paused = new Map<Request, { sequence: Sequence; expiry: NodeJS.Timeout }>();
  #loop: Promise<void> | undefined;
  #idleTimer: NodeJS.Timeout | undefined;
  #closed: unknown;

  constructor(
    private readonly network: Network,
    private readonly limits: SchedulerLimits,
  ) {}

  get load(): { running: number; waiting: number } {
    return { running: this.#running.length, waiting: this.#waiting.length };
  }

  /** Returns the function to call once the caller is done with the request, however it ended. */
  submit(request: Request, signal?: AbortSignal): () => void {
    if (this.#closed) throw this.#closed;
    signal?.throwIfAborted();
    const { maxBatch, maxQueue } = this.limits;
    if (this.#running.length + this.#waiting.length >= maxBatch + maxQueue) {
      throw new LowbitError(
        'QUEUE_FULL',
        `The model already has ${maxBatch + maxQueue} requests (maxBatch ${maxBatch} and maxQueue ${maxQueue}). Try again later.`,
      );
    }
    this.#waiting.push({ request, cached: 0, pages: [] });
    this.#wake();
    const abort = (): void => this.#fail(request, signal!.reason);
    signal?.addEventListener('abort', abort, { once: true });
    return () => {
      signal?.removeEventListener('abort', abort);
      this.#cancel(request);
    };
  }

  /** A row of logits for each token. */
  async outputsOf(tokens: number[], signal?: AbortSignal): Promise<Float32Array> {
    const width = this.network.outputWidth;
    const values = new Float32Array(checkLength(`${tokens.length} rows of logits`, tokens.length * width));
    await this.readOutputs(tokens, signal, (rows, position) => rows.read(values.subarray(position * width)));
    return values;
  }

  /** Hands the same rows to `read` as they come. An encoder's come all at once. */
  readOutputs(
    tokens: number[],
    signal: AbortSignal | undefined,
    read: LogitsRequest['onLogits'],
  ): Promise<void> {
    let end: (() => void) | undefined;
    return new Promise<void>((resolve, fail) => {
      const onLogits = (rows: Matrix, position: number): void => {
        read(rows, position);
        if (position + rows.rows === tokens.length) resolve();
      };
      end = this.submit({ tokens, onLogits, fail }, signal);
    }).finally(() => end?.());
  }

  resume(request: Request): void {
    if (this.#closed) return request.fail(this.#closed);
    const sequence = this.#unpause(request) ?? { request, cached: 0, pages: [] };
    this.#waiting.unshift(sequence);
    this.#wake();
  }

  /** Frees the request's place and pages at once. Harmless if it has ended. */
  #cancel(request: Request): void {
    let sequence = this.#unpause(request);
    for (const list of [this.#running, this.#waiting]) {
      const index = list.findIndex((listed) => listed.request === request);
      if (index >= 0) [sequence] = list.splice(index, 1);
    }
    if (!sequence) return;
    this.#evict(sequence);
    this.#wake();
  }

  /** Fails every request with `reason`, and resolves once no pass is under way. */
  async close(reason: unknown): Promise<void> {
    this.#closed = reason;
    const requests = [...this.#running, ...this.#waiting].map((sequence) => sequence.request);
    for (const request of [...requests, ...this.#paused.keys()]) this.#fail(request, reason);
    await this.#loop;
    clearTimeout(this.#idleTimer);
  }

  #fail(request: Request, error: unknown): void {
    this.#cancel(request);
    request.fail(error);
  }

  #evict(sequence: Sequence): void {
    this.network.cache.release(sequence.pages);
    sequence.cached = 0;
  }

  /** Once it expires, nothing here refers to the request, so an abandoned one can be collected. */
  #pause(sequence: Sequence): void {
    this.#running.splice(this.#running.indexOf(sequence), 1);
    const expiry = setTimeout(() => this.#cancel(sequence.request), LINGER_MS).unref();
    this.#paused.set(sequence.request, { sequence, expiry });
  }

  #unpause(request: Request): Sequence | undefined {
    const paused = this.#paused.get(request);
    clearTimeout(paused?.expiry);
    this.#paused.delete(request);
    return paused?.sequence;
  }

  #wake(): void {
    if (!this.#closed) this.#loop ??= this.#run();
  }

  async #run(): Promise<void> {
    clearTimeout(this.#idleTimer);
    // Requests made in the same turn of the event loop start in the same pass.
    await new Promise(setImmediate);
    for (let parts = this.#nextParts(); parts.length > 0; parts = this.#nextParts()) {
      try {
        await this.#step(parts);
      } catch (error) {
        for (const { sequence } of parts) this.#fail(sequence.request, error);
      }
    }
    this.#loop = undefined;
    if (this.#closed) return;
    this.#idleTimer = setTimeout(
      () => this.network.cache.shrink(this.network.engine).catch(() => {}),
      LINGER_MS,
    ).unref();
  }

  /** Takes pages for all of a sequence's tokens: free ones, or else those of sequences that are not running. */
  #reserve(sequence: Sequence, spare: number): boolean {
    const { cache } = this.network;
    const lacking = (): boolean =>
      pagesFor(sequence.request.tokens.length) - sequence.pages.length + spare > cache.freePages;
    if (lacking()) {
      const holders = [...[...this.#paused.values()].map((paused) => paused.sequence), ...this.#waiting];
      for (const holder of holders) if (holder !== sequence && lacking()) this.#evict(holder);
    }
    return !lacking() && cache.grow(sequence.pages, sequence.request.tokens.length);
  }

  #admit(): void {
    for (let index = 0; index < this.#running.length; index++) {
      while (index < this.#running.length && !this.#reserve(this.#running[index]!, 0)) {
        const youngest = this.#running.pop()!;
        this.#evict(youngest);
        this.#waiting.unshift(youngest);
      }
    }
    // A spare page for each running sequence keeps a newcomer from being evicted right after its prompt.
    while (this.#waiting.length > 0 && this.#running.length < this.limits.maxBatch) {
      if (!this.#reserve(this.#waiting[0]!, this.#running.length)) break;
      this.#running.push(this.#waiting.shift()!);
    }
  }

  #nextParts(): Part[] {
    this.#admit();
    const unread = ({ request, cached }: Sequence): number => request.tokens.length - cached;
    const streaming = this.#running.some((sequence) => sequence.cached > 0 && unread(sequence) === 1);
    const wholeTexts = this.network.architecture.kind === 'encoder';
    let budget = wholeTexts ? TEXT_CHUNK : streaming ? SHARED_PROMPT_CHUNK : PROMPT_CHUNK;
    let logitRows = Math.max(8, Math.floor(LOGIT_VALUES_PER_STEP / this.network.outputWidth));
    const oldestPrompt = this.#running.find((sequence) => unread(sequence) > 1);
    const parts: Part[] = [];
    // Short prompts go first, so that they do not wait for the whole of a long one.
    const inTurn = wholeTexts ? this.#running : this.#running.toSorted((a, b) => unread(a) - unread(b));
    for (const sequence of inTurn) {
      const { request, cached, pages } = sequence;
      const wantsLogits = 'onLogits' in request;
      const decoding = unread(sequence) === 1;
      const room = Math.min(budget, wantsLogits ? logitRows : Infinity);
      const fits = Math.min(
        unread(sequence),
        Math.max(room, sequence === oldestPrompt ? OLDEST_PROMPT_SHARE : 0),
      );
      const count = decoding || (wholeTexts && fits > 0) ? unread(sequence) : fits;
      if (count <= 0) continue;
      if (!decoding) budget -= count;
      if (wantsLogits) logitRows -= count;
      const outputs = wantsLogits ? count : Number(count === unread(sequence));
      parts.push({
        sequence,
        tokens: request.tokens.slice(cached, cached + count),
        position: cached,
        pages,
        outputs,
      });
    }
    // The rows to sample come first, so that one job covers them.
    return parts.toSorted(
      (a, b) => Number('onLogits' in a.sequence.request) - Number('onLogits' in b.sequence.request),
    );
  }

  async #step(parts: readonly Part[]): Promise<void> {
    const { engine } = this.network;
    const { logits, done } = this.network.step(parts);
    const samplers: Sampler[] = [];
    let nextRow = 0;
    const firstRows = parts.map(({ sequence: { request }, outputs }) => {
      if ('sampler' in request && outputs > 0) samplers.push(request.sampler());
      return (nextRow += outputs) - outputs;
    });
    const countFaults = async (first: number, rows: number): Promise<number> =>
      rows > 0 ? (await engine.run('countFaults', { matrix: logits.rowRange(first, rows) }))[0]! : 0;
    const sampling =
      samplers.length > 0
        ? engine.run('sample', { logits: logits.rowRange(0, samplers.length), samplers })
        : [];
    const [sampled, anyFaults] = await Promise.all([
      sampling,
      countFaults(samplers.length, nextRow - samplers.length),
      done,
    ]);
    const faults = anyFaults
      ? await Promise.all(parts.map(({ outputs }, index) => countFaults(firstRows[index]!, outputs)))
      : [];

    for (const [index, { sequence, tokens, position, outputs }] of parts.entries()) {
      const { request } = sequence;
      const row = firstRows[index]!;
      const faulty = 'onLogits' in request ? (faults[index] ?? 0) > 0 : outputs > 0 && sampled[row]! < 0;
      if (!this.#running.includes(sequence)) continue;
      sequence.cached += tokens.length;
      if (faulty) {
        this.#fail(request, notFinite('The tensor "logits"'));
      } else if ('onLogits' in request) {
        request.onLogits(logits.rowRange(row, outputs), position);
        if (sequence.cached === request.tokens.length) this.#cancel(request);
      } else if (outputs > 0) {
        request.tokens.push(sampled[row]!);
        const next = request.onToken(sampled[row]!);
        if (next === 'done') this.#cancel(request);
        if (next === 'pause') this.#pause(sequence);
      }
    }
  }
}
