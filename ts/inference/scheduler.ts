// Continuous batching: every forward pass serves all the sequences that have something to compute.
import { onAbort } from '../common/abort.js';
import { LowbitError, notFinite } from '../common/errors.js';
import { sumOf } from '../common/numbers.js';
import { checkLength } from '../common/tensor.js';
import type { Sampler } from '../native/jobs.js';
import type { Matrix } from '../native/memory.js';
import type { Network } from '../runtime/network.js';
import { type Choice, chooseTokens } from './choices.js';
import { type Part, type Schedulable, type SchedulerLimits, SchedulingPolicy } from './policy.js';

interface BaseRequest extends Pick<Schedulable, 'types' | 'reads' | 'sharing' | 'draft'> {
  /** The sequence so far. The scheduler appends what it samples. */
  readonly tokens: number[];
  fail(error: unknown): void;
}

export interface SamplingRequest extends BaseRequest {
  readonly wantsLogits: false;
  /** Sets `draft`, for a pass in which so many sequences decode. It does not fail. */
  guess?(decoding: number): Promise<void> | undefined;
  /** For the next token, and for the one after each token of the draft. */
  samplers(draft: readonly number[]): Sampler[] | Promise<Sampler[]>;
  /** `pause` holds the request until it is resumed. `reused` counts the tokens that the prefix cache supplied. */
  onToken(choice: Choice, reused: number): 'continue' | 'pause' | 'done';
}

interface LogitsRequest extends BaseRequest {
  readonly wantsLogits: true;
  /** The rows are valid during the call. */
  onLogits(logits: Matrix, firstPosition: number): void;
}

export type Request = SamplingRequest | LogitsRequest;

/** How long a paused sequence keeps its pages, and an idle cache its memory. */
const LINGER_MS = 5000;
/** How long an idle cache keeps its memory if that holds prefixes: longer than people take over a turn. */
const KEEP_PREFIXES_MS = 600_000;

const GREEDY: Sampler = { temperature: 0, topK: 0, topP: 1, minP: 0, random: 0 };

/** The timer does not keep an abandoned model alive. */
function shrinkLater(reference: WeakRef<Network>, delay: number): NodeJS.Timeout {
  return setTimeout(() => {
    const network = reference.deref();
    network?.cache.shrink(network.engine).catch(() => {});
  }, delay).unref();
}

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
      copiesPages: true,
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

  /** Of a paused request whose tokens from `position` on have changed. */
  rewind(request: Request, position: number): void {
    this.#policy.rewind(request, position);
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
    const { cache, engine } = this.network;
    for (;;) {
      const { decoding } = this.#policy;
      const drafting = decoding.flatMap(
        (request) => (!request.wantsLogits && request.guess?.(decoding.length)) || [],
      );
      if (drafting.length > 0) await Promise.all(drafting);
      const parts = this.#policy.nextPass();
      const copies = this.#policy.takeCopies().map(([from, to]) => cache.copyPages(engine, from, to));
      if (parts.length + copies.length === 0) break;
      try {
        await Promise.all(copies);
        await this.#runPasses(parts);
      } catch (error) {
        cache.forgetAll();
        for (const { request } of parts) this.#fail(request, error);
      }
    }
    this.#loop = undefined;
    if (!this.#closed)
      this.#idleTimer = shrinkLater(
        new WeakRef(this.network),
        cache.idlePages > 0 ? KEEP_PREFIXES_MS : LINGER_MS,
      );
  }

  async #runPasses(parts: readonly Part<Request>[]): Promise<void> {
    for (const wanted of ['logits', 'hidden'] as const) {
      const own = parts.filter(
        ({ request }) =>
          (request.reads === 'hidden') === (wanted === 'hidden') && this.#policy.isRunning(request),
      );
      try {
        if (own.length > 0) await this.#runPass(own, wanted);
      } catch (error) {
        for (const { request } of own) this.#fail(request, error);
      }
    }
  }

  /** Of the requests that are sampled in this pass. One that cannot say how fails alone. */
  async #samplersOf(parts: readonly Part<Request>[]): Promise<Sampler[]> {
    const each = parts.map(async ({ request, draft, outputs }) => {
      if (request.wantsLogits || outputs === 0) return [];
      try {
        return await request.samplers(draft);
      } catch (error) {
        if (this.#policy.isRunning(request)) this.#fail(request, error);
        return Array<Sampler>(outputs).fill(GREEDY);
      }
    });
    return (await Promise.all(each)).flat();
  }

  async #runPass(parts: readonly Part<Request>[], wanted: 'logits' | 'hidden'): Promise<void> {
    const { engine } = this.network;
    const { logits, done } = this.network.forward(parts, wanted);
    let nextRow = 0;
    const firstRows = parts.map(({ outputs }) => (nextRow += outputs) - outputs);
    const sampledRows = sumOf(parts, ({ request, outputs }) => (request.wantsLogits ? 0 : outputs));
    const countFaults = async (first: number, rows: number): Promise<number> =>
      rows > 0 ? (await engine.run('countFaults', { matrix: logits.rowRange(first, rows) }))[0]! : 0;
    // Masks are worked out while the pass runs.
    const sampling = this.#samplersOf(parts).then((samplers) => chooseTokens(engine, logits, samplers));
    const [choices, anyFaults] = await Promise.all([
      sampling,
      countFaults(sampledRows, nextRow - sampledRows),
      done,
    ]);
    const faults = anyFaults
      ? await Promise.all(parts.map(({ outputs }, index) => countFaults(firstRows[index]!, outputs)))
      : [];

    for (const [index, part] of parts.entries()) {
      const { request, tokens, position, outputs } = part;
      const row = firstRows[index]!;
      if (!this.#policy.isRunning(request)) continue;
      if (!request.wantsLogits) {
        this.#deliver(request, part, choices.slice(row, row + outputs));
      } else if ((faults[index] ?? 0) > 0) {
        this.#fail(request, notFinite('The tensor "logits"'));
      } else {
        this.#policy.complete(part);
        if (outputs > 0) request.onLogits(logits.rowRange(row, outputs), position + tokens.length - outputs);
        if (position + tokens.length === request.tokens.length) this.#cancel(request);
      }
    }
  }

  /** A row counts if the draft was right up to it. Each token is then the one that a pass of its own would have given. */
  #deliver(request: SamplingRequest, part: Part<Request>, choices: readonly Choice[]): void {
    const accepted = choices.findIndex(({ token }, row) => token !== part.draft[row]);
    const counted = choices.slice(0, accepted + 1);
    for (const { token } of counted) request.tokens.push(token);
    this.#policy.complete(part, Math.max(0, accepted));
    let next = 'continue';
    for (const choice of counted) {
      if (choice.token < 0) return this.#fail(request, notFinite('The tensor "logits"'));
      next = request.onToken(choice, part.reused);
      if (next === 'done') return this.#cancel(request);
    }
    if (next === 'pause') this.#pause(request);
  }
}
