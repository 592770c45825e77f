// Who runs, who waits and who is evicted. It only decides: no clock, no promise and no kernel.
//
// A sequence that loses its pages is simply computed again. Its output does not change, because no kernel's result
// depends on how rows are batched.
import type { Continuation } from '../runtime/network.js';
import type { PagePool } from '../runtime/page-pool.js';

/** What the policy sees of a request. */
export interface Schedulable {
  /** The sequence so far. It grows as tokens are sampled. */
  readonly tokens: readonly number[];
  /** Which text of a pair each token belongs to. */
  readonly types?: readonly number[];
  /** For every token. Otherwise the last one's are sampled. */
  readonly wantsLogits: boolean;
  /** In place of all those logits. */
  readonly reads?: 'last-logits' | 'hidden';
}

export interface SchedulerLimits {
  /** Sequences that share a forward pass. */
  maxBatch: number;
  /** Requests that may wait beyond those. */
  maxQueue: number;
}

export interface PolicySettings extends SchedulerLimits {
  /** An encoder reads each text in one pass. */
  wholeTexts: boolean;
  /** Of a row of logits. */
  outputWidth: number;
  /** A sequence that grows past this length is computed again. */
  shortContext?: number;
}

interface Sequence<Request> {
  request: Request;
  /** How many of the request's tokens the cache holds. */
  cached: number;
  /** How many it had when they were cached. */
  cachedAt?: number;
  pages: number[];
}

/** A request's share of a forward pass. */
export interface Part<Request> extends Continuation {
  request: Request;
}

/** Prompt tokens in one pass: enough for the kernels' full speed, or few while other sequences wait on it. */
const PROMPT_CHUNK = 512;
const SHARED_PROMPT_CHUNK = 64;
/** An encoder's threads take separate texts, and need more of them to share evenly. */
const TEXT_CHUNK = 2048;
/** What the oldest prompt gets even so, or a run of short ones would starve it. */
const OLDEST_PROMPT_SHARE = 32;
/** Bounds the logits that the event loop copies at once. */
const LOGIT_VALUES_PER_PASS = 2 ** 22;

/** The most tokens that one pass adds to a sequence. */
export function tokensPerPass(wholeTexts: boolean): number {
  return wholeTexts ? Infinity : PROMPT_CHUNK;
}

export class SchedulingPolicy<Request extends Schedulable> {
  /** Oldest first. When pages run out, the youngest give way. */
  readonly #running: Sequence<Request>[] = [];
  readonly #waiting: Sequence<Request>[] = [];
  /** They keep their pages until someone else needs them. */
  readonly #paused: Sequence<Request>[] = [];

  constructor(
    private readonly pool: PagePool,
    private readonly settings: PolicySettings,
  ) {}

  get load(): { running: number; waiting: number } {
    return { running: this.#running.length, waiting: this.#waiting.length };
  }

  get requests(): Request[] {
    return [...this.#running, ...this.#waiting, ...this.#paused].map(({ request }) => request);
  }

  /** False if the queue is full. */
  add(request: Request): boolean {
    const { maxBatch, maxQueue } = this.settings;
    if (this.#running.length + this.#waiting.length >= maxBatch + maxQueue) return false;
    this.#waiting.push({ request, cached: 0, pages: [] });
    return true;
  }

  /** Frees the request's place and pages. False if it had neither. */
  remove(request: Request): boolean {
    const sequence =
      take(this.#paused, request) ?? take(this.#running, request) ?? take(this.#waiting, request);
    if (sequence) this.#evict(sequence);
    return sequence !== undefined;
  }

  /** Of a running request. */
  pause(request: Request): void {
    this.#paused.push(take(this.#running, request)!);
  }

  /** It has waited its turn once, so it goes to the front, even if it has been removed since. */
  resume(request: Request): void {
    this.#waiting.unshift(take(this.#paused, request) ?? { request, cached: 0, pages: [] });
  }

  /** Empty when there is nothing to compute. */
  nextPass(): Part<Request>[] {
    this.#admit();
    const { wholeTexts, outputWidth } = this.settings;
    const unread = ({ request, cached }: Sequence<Request>): number => request.tokens.length - cached;
    const anyDecoding = this.#running.some((sequence) => sequence.cached > 0 && unread(sequence) === 1);
    let budget = wholeTexts ? TEXT_CHUNK : anyDecoding ? SHARED_PROMPT_CHUNK : PROMPT_CHUNK;
    let logitRows = Math.max(8, Math.floor(LOGIT_VALUES_PER_PASS / outputWidth));
    const oldestPrompt = this.#running.find((sequence) => unread(sequence) > 1);
    const parts: Part<Request>[] = [];
    // Short prompts go first, so that they do not wait for the whole of a long one.
    const inTurn = wholeTexts ? this.#running : this.#running.toSorted((a, b) => unread(a) - unread(b));
    for (const sequence of inTurn) {
      const { request, cached, pages } = sequence;
      const wantsLogits = request.wantsLogits && !request.reads;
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
      const outputs = wantsLogits || request.reads === 'hidden' ? count : Number(count === unread(sequence));
      parts.push({
        request,
        tokens: request.tokens.slice(cached, cached + count),
        types: request.types?.slice(cached, cached + count),
        position: cached,
        length: request.tokens.length,
        pages,
        outputs,
      });
    }
    // The rows to sample come first, so that one job covers them.
    return parts.toSorted((a, b) => Number(a.request.wantsLogits) - Number(b.request.wantsLogits));
  }

  /** Notes that a part is in the cache. False if its request was removed during the pass. */
  complete({ request, tokens, length }: Part<Request>): boolean {
    const sequence = this.#running.find((running) => running.request === request);
    if (sequence) Object.assign(sequence, { cached: sequence.cached + tokens.length, cachedAt: length });
    return sequence !== undefined;
  }

  #evict(sequence: Sequence<Request>): void {
    this.pool.release(sequence.pages);
    sequence.cached = 0;
  }

  /** Takes the pages that a sequence needs: free ones, or else those of sequences that are not running. */
  #reserve(sequence: Sequence<Request>, spare: number): boolean {
    const { pool } = this;
    const { wholeTexts, shortContext = Infinity } = this.settings;
    const tokens = sequence.request.tokens.length;
    if (sequence.cachedAt! <= shortContext && tokens > shortContext) sequence.cached = 0;
    const extent = { tokens, cached: sequence.cached, ahead: tokensPerPass(wholeTexts) };
    const needed = pool.lacking(sequence.pages, extent) + spare;
    const lacking = (): boolean => needed > pool.freePages;
    if (lacking()) {
      const holders = [...this.#paused, ...this.#waiting];
      for (const holder of holders) if (holder !== sequence && lacking()) this.#evict(holder);
    }
    return !lacking() && pool.fit(sequence.pages, extent);
  }

  #admit(): void {
    for (let index = 0; index < this.#running.length; index++) {
      while (index < this.#running.length && !this.#reserve(this.#running[index]!, 0)) {
        const youngest = this.#running.pop()!;
        this.#evict(youngest);
        this.#waiting.unshift(youngest);
      }
    }
    // Spare pages for each running sequence keep a newcomer from being evicted right after its prompt.
    while (this.#waiting.length > 0 && this.#running.length < this.settings.maxBatch) {
      if (!this.#reserve(this.#waiting[0]!, this.#running.length * this.pool.layout.windows.length)) break;
      this.#running.push(this.#waiting.shift()!);
    }
  }
}

function take<Request>(list: Sequence<Request>[], request: Request): Sequence<Request> | undefined {
  const index = list.findIndex((listed) => listed.request === request);
  return index < 0 ? undefined : list.splice(index, 1)[0];
}
