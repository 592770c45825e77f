// Who runs, who waits and who is evicted. It only decides: no clock, no promise and no kernel.
//
// A sequence that loses its pages is simply computed again. Its output does not change, because no kernel's result
// depends on how rows are batched.
import type { Continuation } from '../runtime/network.js';
import type { PagePool } from '../runtime/page-pool.js';
import { PrefixCache, type Prefixed, type Sharing, type PageCopy } from './prefix-cache.js';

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
  /** Without it, the sequence neither takes nor offers pages. */
  readonly sharing?: Sharing;
  /** A guess at the tokens that follow. The next pass checks as many of them as it has room for. */
  readonly draft?: readonly number[];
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
  /** Whether a hit may go on into a page, by a copy of it. */
  copiesPages?: boolean;
}

interface Sequence<Request extends Schedulable> extends Prefixed {
  readonly request: Request;
  /** How many of the cached tokens came from other sequences. */
  reused: number;
  /** Holds its recurrent state from before a draft. */
  backup: number[];
}

function sequenceOf<Request extends Schedulable>(request: Request): Sequence<Request> {
  return { request, cached: 0, reused: 0, isLong: false, pages: [], names: [], backup: [] };
}

/** A request's share of a forward pass. */
export interface Part<Request> extends Continuation {
  request: Request;
  /** The last of `tokens`, which are not the request's yet. */
  draft: readonly number[];
  /** How many of the tokens before `position` came from the prefix cache. */
  reused: number;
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
  readonly #copies: PageCopy[] = [];
  readonly #prefixes: PrefixCache;

  constructor(
    private readonly pool: PagePool,
    private readonly settings: PolicySettings,
  ) {
    this.#prefixes = new PrefixCache(pool, (copy) => this.#copies.push(copy));
  }

  get load(): { running: number; waiting: number } {
    return { running: this.#running.length, waiting: this.#waiting.length };
  }

  get requests(): Request[] {
    return [...this.#running, ...this.#waiting, ...this.#paused].map(({ request }) => request);
  }

  /** The running requests that lack nothing but their next token. */
  get decoding(): Request[] {
    return this.#running.filter(isDecoding).map(({ request }) => request);
  }

  /** False if the queue is full. */
  add(request: Request): boolean {
    const { maxBatch, maxQueue } = this.settings;
    if (this.#running.length + this.#waiting.length >= maxBatch + maxQueue) return false;
    this.#waiting.push(sequenceOf(request));
    return true;
  }

  /** Frees the request's place and pages. False if it had neither. */
  remove(request: Request): boolean {
    const sequence =
      take(this.#paused, request) ?? take(this.#running, request) ?? take(this.#waiting, request);
    if (!sequence) return false;
    if (this.settings.copiesPages) this.#prefixes.publishTail(sequence);
    this.#evict(sequence);
    return true;
  }

  /** Of a running request. */
  pause(request: Request): void {
    this.#paused.push(take(this.#running, request)!);
  }

  /** It has waited its turn once, so it goes to the front, even if it has been removed since. */
  resume(request: Request): void {
    this.#waiting.unshift(take(this.#paused, request) ?? sequenceOf(request));
  }

  /** Of a paused request whose tokens from `position` on have changed. */
  rewind(request: Request, position: number): void {
    const sequence = this.#paused.find((paused) => paused.request === request);
    if (!sequence || sequence.cached <= position) return;
    if (this.pool.reaches(sequence.pages, position)) sequence.cached = position;
    else this.#evict(sequence);
  }

  /** The pages to copy before the next pass, in order. */
  takeCopies(): PageCopy[] {
    return this.#copies.splice(0);
  }

  /** Empty when there is nothing to compute. */
  nextPass(): Part<Request>[] {
    this.#admit();
    const { wholeTexts, outputWidth } = this.settings;
    const anyDecoding = this.#running.some(isDecoding);
    let budget = wholeTexts ? TEXT_CHUNK : anyDecoding ? SHARED_PROMPT_CHUNK : PROMPT_CHUNK;
    let logitRows = Math.max(8, Math.floor(LOGIT_VALUES_PER_PASS / outputWidth));
    const oldestPrompt = this.#running.find((sequence) => unread(sequence) > 1);
    const parts: Part<Request>[] = [];
    const blocksUnderWay = new Set<string | undefined>();
    // Short prompts go first, so that they do not wait for the whole of a long one.
    const inTurn = wholeTexts ? this.#running : this.#running.toSorted((a, b) => unread(a) - unread(b));
    for (const sequence of inTurn) {
      const { request, cached, reused, pages } = sequence;
      const block = this.#prefixes.nextBlock(sequence);
      if (block !== undefined && blocksUnderWay.has(block)) continue;
      const wantsLogits = request.wantsLogits && !request.reads;
      const decoding = unread(sequence) === 1;
      const room = Math.min(budget, wantsLogits ? logitRows : Infinity);
      const fits = Math.min(
        unread(sequence),
        this.#prefixes.nextSnapshot(sequence) - cached,
        Math.max(room, sequence === oldestPrompt ? OLDEST_PROMPT_SHARE : 0),
      );
      const count = decoding || (wholeTexts && fits > 0) ? unread(sequence) : fits;
      if (count <= 0) continue;
      blocksUnderWay.add(block);
      if (!decoding) budget -= count;
      if (wantsLogits) logitRows -= count;
      const outputs = wantsLogits || request.reads === 'hidden' ? count : Number(count === unread(sequence));
      const draft = isDecoding(sequence) ? this.#roomForDraft(sequence) : [];
      parts.push({
        request,
        tokens: request.tokens.slice(cached, cached + count).concat(draft),
        types: request.types?.slice(cached, cached + count),
        position: cached,
        length: request.tokens.length + draft.length,
        pages,
        outputs: outputs + draft.length,
        draft,
        reused,
      });
    }
    // The rows to sample come first, so that one job covers them.
    return parts.toSorted((a, b) => Number(a.request.wantsLogits) - Number(b.request.wantsLogits));
  }

  isRunning(request: Request): boolean {
    return this.#running.some((running) => running.request === request);
  }

  /**
   * Notes that a part is in the cache, with the first `accepted` tokens of its draft, which the request now has.
   * False if the request was removed during the pass.
   */
  complete({ request, tokens, draft, position }: Part<Request>, accepted = 0): boolean {
    const sequence = this.#running.find((running) => running.request === request);
    if (!sequence) return false;
    const { backup, pages } = sequence;
    if (accepted < draft.length && backup.length > 0) {
      // A state cannot go back part of the way, so the next pass reads the accepted tokens again.
      this.#copies.push([[...backup], pages.slice(0, backup.length)]);
    } else {
      sequence.cached += tokens.length - draft.length + accepted;
      this.#prefixes.publish(sequence, position);
    }
    this.pool.release(backup);
    return true;
  }

  #evict(sequence: Sequence<Request>): void {
    this.pool.release(sequence.pages);
    this.pool.release(sequence.backup);
    sequence.cached = sequence.reused = sequence.names.length = 0;
  }

  /** The part of a sequence's draft that the next pass can check. A guess takes no page from another sequence. */
  #roomForDraft(sequence: Sequence<Request>): readonly number[] {
    const { request, cached, pages, isLong } = sequence;
    if (!request.draft?.length) return [];
    const { wholeTexts, shortContext = Infinity } = this.settings;
    const end = Math.min(this.#prefixes.nextSnapshot(sequence), isLong ? Infinity : shortContext);
    const draft = request.draft.slice(0, end - request.tokens.length);
    const extent = { tokens: request.tokens.length + draft.length, cached, ahead: tokensPerPass(wholeTexts) };
    if (draft.length === 0 || !this.pool.fit(pages, extent)) return [];
    const backup = this.pool.takeStatePages();
    if (!backup) return [];
    sequence.backup = backup;
    if (backup.length > 0) this.#copies.push([pages.slice(0, backup.length), [...backup]]);
    return draft;
  }

  /** Takes the pages that a sequence needs: shared ones, free ones, or else those of sequences that are not running. */
  #reserve(sequence: Sequence<Request>, spare: number): boolean {
    const { pool } = this;
    const { wholeTexts, shortContext = Infinity } = this.settings;
    const tokens = sequence.request.tokens.length;
    if (sequence.isLong !== tokens > shortContext) this.#evict(sequence);
    sequence.isLong = tokens > shortContext;
    sequence.reused += this.#prefixes.skipAhead(sequence);
    const extent = { tokens, cached: sequence.cached, ahead: tokensPerPass(wholeTexts) };
    const lacking = (): boolean => pool.lacking(sequence.pages, extent) + spare > pool.freePages;
    if (lacking()) {
      const holders = [...this.#paused, ...this.#waiting];
      for (const holder of holders) if (holder !== sequence && lacking()) this.#evict(holder);
    }
    if (lacking() || !pool.fit(sequence.pages, extent)) return false;
    const copied = this.settings.copiesPages ? this.#prefixes.copyTail(sequence) : 0;
    sequence.reused += copied;
    // A window may now reach another page.
    return copied === 0 || this.#reserve(sequence, spare);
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

function unread({ request, cached }: Prefixed): number {
  return request.tokens.length - cached;
}

function isDecoding(sequence: Prefixed): boolean {
  return sequence.cached > 0 && unread(sequence) === 1;
}

function take<Request extends Schedulable>(
  list: Sequence<Request>[],
  request: Request,
): Sequence<Request> | undefined {
  const index = list.findIndex((listed) => listed.request === request);
  return index < 0 ? undefined : list.splice(index, 1)[0];
}
