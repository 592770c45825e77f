// Continuous batching: every forward pass serves all the sequences that have something to compute.
import { onAbort } from '../common/abort.js';
import { LowbitError, notFinite } from '../common/errors.js';
import { checkLength } from '../common/tensor.js';
import type { Sampler } from '../native/jobs.js';
import type { Matrix } from '../native/memory.js';
import type { Network } from '../runtime/network.js';
import { type Part, type Schedulable, type SchedulerLimits, SchedulingPolicy } from './policy.js';

interface BaseRequest extends Pick<Schedulable, 'types' | 'reads'> {
  /** The sequence so far. The scheduler appends what it samples. */
  readonly tokens: number[];
  fail(error: unknown): void;
}

export interface SamplingRequest extends BaseRequest {
  readonly wantsLogits: false;
  sampler(): Sampler;
  /** `pause` holds the request until it is resumed. */
  onToken(token: number): 'continue' | 'pause' | 'done';
}

interface LogitsRequest extends BaseRequest {
  readonly wantsLogits: true;
  /** The rows are valid during the call. */
  onLogits(logits: Matrix, firstPosition: number): void;
}

export type Request = SamplingRequest | LogitsRequest;

/** How long a paused sequence keeps its pages, and an idle cache its memory. */
const LINGER_MS = 5000;

export function queueFull({ maxBatch, maxQueue }: SchedulerLimits): LowbitError {
  return new LowbitError(
    'QUEUE_FULL',
    `The model already has ${maxBatch + maxQueue} requests (maxBatch ${maxBatch} and maxQueue ${maxQueue}). Try again later.`,
  );
}

/** Runs the passes that the policy chooses, and hands out their results. */
export class Scheduler {
  readonly #policy: SchedulingPolicy<Request>;
  /** Of the paused requests. Once one expires, nothing here refers to it, so an abandoned one can be collected. */
  readonly #expiries = new Map<Request, NodeJS.Timeout>();
  #loop: Promise<void> | undefined;
  #idleTimer: NodeJS.Timeout | undefined;
  #closed: unknown;

  constructor(
    private readonly network: Network,
    private readonly limits: SchedulerLimits,
  ) {
    const { cache, architecture, outputWidth } = network;
    this.#policy = new SchedulingPolicy(cache, {
      ...limits,
      outputWidth,
      wholeTexts: architecture.kind === 'encoder',
      shortContext: architecture.shortContext,
    });
  }

  get load(): { running: number; waiting: number } {
    return this.#policy.load;
  }

  /** Returns the function to call once the caller is done with the request, however it ended. */
  submit(request: Request, signal?: AbortSignal): () => void {
    if (this.#closed) throw this.#closed;
    signal?.throwIfAborted();
    if (!this.#policy.add(request)) throw queueFull(this.limits);
    this.#wake();
    const ignoreAbort = onAbort(signal, () => this.#fail(request, signal!.reason));
    return () => {
      ignoreAbort();
      this.#cancel(request);
    };
  }

  /** A row of logits for each token. */
  async outputsOf(tokens: number[], signal?: AbortSignal): Promise<Float32Array> {
    const width = this.network.outputWidth;
    const values = new Float32Array(checkLength(`${tokens.length} rows of logits`, tokens.length * width));
    await this.readOutputs({ tokens }, signal, (rows, position) =>
      rows.read(values.subarray(position * width)),
    );
    return values;
  }

  /** Hands the same rows to `read` as they come. An encoder's come all at once. */
  readOutputs(
    sequence: Pick<BaseRequest, 'tokens' | 'types' | 'reads'>,
    signal: AbortSignal | undefined,
    read: LogitsRequest['onLogits'],
  ): Promise<void> {
    let end: (() => void) | undefined;
    return new Promise<void>((resolve, fail) => {
      const onLogits = (rows: Matrix, position: number): void => {
        read(rows, position);
        if (position + rows.rows === sequence.tokens.length) resolve();
      };
      end = this.submit({ ...sequence, wantsLogits: true, onLogits, fail }, signal);
    }).finally(() => end?.());
  }

  resume(request: Request): void {
    if (this.#closed) return request.fail(this.#closed);
    this.#clearExpiry(request);
    this.#policy.resume(request);
    this.#wake();
  }

  /** Frees the request's place and pages at once. Harmless if it has ended. */
  #cancel(request: Request): void {
    this.#clearExpiry(request);
    if (this.#policy.remove(request)) this.#wake();
  }

  /** Fails every request with `reason`, and resolves once no pass is under way. */
  async close(reason: unknown): Promise<void> {
    this.#closed = reason;
    for (const request of this.#policy.requests) this.#fail(request, reason);
    await this.#loop;
    clearTimeout(this.#idleTimer);
  }

  #fail(request: Request, error: unknown): void {
    this.#cancel(request);
    request.fail(error);
  }

  #pause(request: Request): void {
    this.#policy.pause(request);
    this.#expiries.set(request, setTimeout(() => this.#cancel(request), LINGER_MS).unref());
  }

  #clearExpiry(request: Request): void {
    clearTimeout(this.#expiries.get(request));
    this.#expiries.delete(request);
  }

  #wake(): void {
    if (!this.#closed) this.#loop ??= this.#run();
  }

  async #run(): Promise<void> {
    clearTimeout(this.#idleTimer);
    // Requests made in the same turn of the event loop start in the same pass.
    await new Promise(setImmediate);
    for (let parts = this.#policy.nextPass(); parts.length > 0; parts = this.#policy.nextPass()) {
      for (const wanted of ['logits', 'hidden'] as const) {
        const own = parts.filter(({ request }) => (request.reads === 'hidden') === (wanted === 'hidden'));
        try {
          if (own.length > 0) await this.#runPass(own, wanted);
        } catch (error) {
          for (const { request } of own) this.#fail(request, error);
        }
      }
    }
    this.#loop = undefined;
    if (this.#closed) return;
    this.#idleTimer = setTimeout(
      () => this.network.cache.shrink(this.network.engine).catch(() => {}),
      LINGER_MS,
    ).unref();
  }

  async #runPass(parts: readonly Part<Request>[], wanted: 'logits' | 'hidden'): Promise<void> {
    const { engine } = this.network;
    const { logits, done } = this.network.forward(parts, wanted);
    const samplers: Sampler[] = [];
    let nextRow = 0;
    const firstRows = parts.map(({ request, outputs }) => {
      if (!request.wantsLogits && outputs > 0) samplers.push(request.sampler());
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

    for (const [index, part] of parts.entries()) {
      const { request, tokens, position, outputs } = part;
      const row = firstRows[index]!;
      const faulty = request.wantsLogits ? (faults[index] ?? 0) > 0 : outputs > 0 && sampled[row]! < 0;
      if (!this.#policy.complete(part)) continue;
      if (faulty) {
        this.#fail(request, notFinite('The tensor "logits"'));
      } else if (request.wantsLogits) {
        if (outputs > 0) request.onLogits(logits.rowRange(row, outputs), position + tokens.length - outputs);
        if (position + tokens.length === request.tokens.length) this.#cancel(request);
      } else if (outputs > 0) {
        request.tokens.push(sampled[row]!);
        const next = request.onToken(sampled[row]!);
        if (next === 'done') this.#cancel(request);
        if (next === 'pause') this.#pause(request);
      }
    }
  }
}
