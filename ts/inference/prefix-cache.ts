// Lets sequences with a common start share its pages. Like the policy, it only decides.
//
// A block is the 32 positions of one page. Its name is a hash of its tokens and of the name before it, so equal names
// mean equal keys and values. Only whole blocks are shared, and those are never written again. Where a sequence agrees
// with only the start of a block, it gets a copy. A recurrent state cannot be shared, so a snapshot of it is copied out
// at the end of some blocks, and copied back in on a hit.
import { createHash } from 'node:crypto';
import { PAGE_TOKENS } from '../native/operations.js';
import { livePages, NO_PAGE, type PagePool } from '../runtime/page-pool.js';

/** How a request takes part. */
export interface Sharing {
  /** Sequences share only with those of the same key. */
  readonly key: string;
  readonly promptLength: number;
  /** The positions at which the prompt's messages end, in order. */
  readonly boundaries: readonly number[];
  /** Tokens from this position on may still be taken back. */
  settled?: number;
}

export interface Prefixed {
  readonly request: { readonly tokens: readonly number[]; readonly sharing?: Sharing };
  /** How many of the request's tokens the cache holds. */
  cached: number;
  readonly pages: number[];
  /** Whether it had grown past the model's short context when it took its pages. Its keys are then others. */
  isLong: boolean;
  /** Of its first blocks. */
  readonly names: string[];
}

export type PageCopy = readonly [from: readonly number[], to: readonly number[]];

/** The system prompt's end is kept too. Earlier turns are seldom the place where a chat forks. */
const RECENT_BOUNDARIES = 3;

const blocksIn = (tokens: number): number => Math.floor(tokens / PAGE_TOKENS);

function tokensOfBlock(tokens: readonly number[], block: number, end = Infinity): Int32Array {
  return Int32Array.from(tokens.slice(block * PAGE_TOKENS, Math.min(end, (block + 1) * PAGE_TOKENS)));
}

function nameAfter(before: string, tokens: Int32Array): string {
  return createHash('sha256').update(before).update(tokens).digest('base64');
}

export class PrefixCache {
  /** The tokens that last followed each block, which may be fewer than a block. Their pages may have gone since. */
  readonly #successors = new Map<string, Int32Array>();

  constructor(
    private readonly pool: PagePool,
    private readonly copy: (copy: PageCopy) => void,
  ) {}

  /** Moves a sequence on to the furthest position that the cache has all it needs for. Returns how far it went. */
  skipAhead(sequence: Prefixed): number {
    const { pool } = this;
    const { statePages, windows } = pool.layout;
    const block = this.#furthestHit(sequence);
    const skipped = block * PAGE_TOKENS - sequence.cached;
    if (skipped <= 0) return 0;
    if (statePages > 0) {
      if (sequence.pages.length === 0) {
        // Making room may cost the hit, so it is sought again.
        return pool.fit(sequence.pages, { tokens: 0 }) ? this.skipAhead(sequence) : 0;
      }
      const snapshot = this.#snapshotNames(sequence, block).map((name) => pool.find(name)!);
      this.copy([snapshot, sequence.pages.slice(0, statePages)]);
      for (const page of snapshot) pool.touch(page);
    }
    const extent = { tokens: block * PAGE_TOKENS, cached: block * PAGE_TOKENS };
    windows.forEach((window, table) => {
      for (let at = Math.max(livePages(window, extent)[0], blocksIn(sequence.cached)); at < block; at++)
        pool.put(sequence.pages, this.#placeOf(at, table), pool.find(this.#pageName(sequence, at, table))!);
    });
    sequence.cached += skipped;
    return skipped;
  }

  /** Moves a sequence that has its pages on into its next block, as far as a known one agrees. Returns how far it went. */
  copyTail(sequence: Prefixed): number {
    const { request, cached, pages } = sequence;
    const end = Math.min(request.tokens.length - 1, request.sharing?.settled ?? Infinity);
    if (!request.sharing || cached >= end || this.pool.layout.statePages > 0) return 0;
    const block = blocksIn(cached);
    const before = this.#blockName(sequence, block - 1);
    const [own, known] = [tokensOfBlock(request.tokens, block, end), this.#successors.get(before)];
    const differs = own.findIndex((token, at) => token !== known?.[at]);
    // A whole block is for `skipAhead` to share.
    const gained = Math.min(differs < 0 ? own.length : differs, PAGE_TOKENS - 1) - (cached % PAGE_TOKENS);
    if (gained <= 0) return 0;
    const sources = this.#tailNames(before, known!).map((name) => this.pool.find(name));
    if (!sources.every((page) => page !== undefined)) return 0;
    this.copy([sources, sources.map((_, table) => pages[this.#placeOf(block, table)]!)]);
    for (const page of sources) this.pool.touch(page);
    sequence.cached += gained;
    return gained;
  }

  /** Offers the unfinished last block of a sequence that has ended. */
  publishTail(sequence: Prefixed): void {
    const { request, cached, pages } = sequence;
    const end = Math.min(cached, request.sharing?.settled ?? Infinity);
    if (!request.sharing || end % PAGE_TOKENS === 0 || this.pool.layout.statePages > 0) return;
    const block = blocksIn(end);
    const [before, tokens] = [
      this.#blockName(sequence, block - 1),
      tokensOfBlock(request.tokens, block, end),
    ];
    const known = this.#successors.get(before);
    const isKept =
      known && this.#tailNames(before, known).every((name) => this.pool.find(name) !== undefined);
    if (isKept && tokens.every((token, at) => token === known[at])) return;
    this.#follow(before, tokens);
    this.#tailNames(before, tokens).forEach((name, table) => {
      const page = pages[this.#placeOf(block, table)]!;
      if (page !== NO_PAGE && this.pool.find(name) === undefined) this.pool.name(page, name);
    });
  }

  /** The name of the block that a sequence computes next, if it could take that from another instead. */
  nextBlock(sequence: Prefixed): string | undefined {
    const block = blocksIn(sequence.cached);
    return block < this.#reusableBlocks(sequence) ? this.#blockName(sequence, block) : undefined;
  }

  /** The next position at which a pass must end, for a snapshot to be taken there. */
  nextSnapshot({ request: { sharing }, cached }: Prefixed): number {
    if (!sharing || this.pool.layout.statePages === 0) return Infinity;
    const { boundaries, promptLength } = sharing;
    const ends = [...boundaries.slice(0, 1), ...boundaries.slice(-RECENT_BOUNDARIES), promptLength - 1];
    const inPrompt = ends.map((end) => blocksIn(end) * PAGE_TOKENS).find((end) => end > cached);
    return inPrompt ?? (blocksIn(Math.max(cached, promptLength - 1)) + 1) * PAGE_TOKENS;
  }

  /** Offers what a sequence has computed since position `from`. */
  publish(sequence: Prefixed, from: number): void {
    const { pool } = this;
    const { request, cached, pages } = sequence;
    if (!request.sharing) return;
    const end = blocksIn(Math.min(cached, request.sharing.settled ?? Infinity));
    // The block before may not have been settled when it was computed.
    const first = Math.max(0, blocksIn(from) - Number(request.sharing.settled !== undefined));
    for (let block = first; block < end; block++) {
      this.#follow(this.#blockName(sequence, block - 1), tokensOfBlock(request.tokens, block));
      for (const table of pool.layout.windows.keys()) {
        const [name, place] = [this.#pageName(sequence, block, table), this.#placeOf(block, table)];
        if (pages[place] === NO_PAGE) continue;
        const known = pool.find(name);
        if (known === undefined) pool.name(pages[place]!, name);
        else pool.put(pages, place, known);
      }
    }
    if (cached === this.nextSnapshot({ ...sequence, cached: cached - 1 })) this.#takeSnapshot(sequence);
  }

  #follow(before: string, tokens: Int32Array): void {
    const successors = this.#successors;
    const replaced = successors.get(before);
    // Nothing else leads to an unfinished block.
    if (replaced && replaced.length < PAGE_TOKENS)
      for (const name of this.#tailNames(before, replaced)) this.pool.forget(name);
    successors.delete(before);
    successors.set(before, tokens);
    if (successors.size > this.pool.capacity) successors.delete(successors.keys().next().value!);
  }

  #tailNames(before: string, tokens: Int32Array): string[] {
    const name = nameAfter(before, tokens);
    return this.pool.layout.windows.map((_, table) => `${name} ${table}`);
  }

  #takeSnapshot(sequence: Prefixed): void {
    const { pool } = this;
    const block = blocksIn(sequence.cached);
    const names = this.#snapshotNames(sequence, block);
    if (names.every((name) => pool.find(name) !== undefined)) return;
    // Of a reply, only the latest is kept.
    const inReply = sequence.cached - PAGE_TOKENS >= sequence.request.sharing!.promptLength;
    for (const name of [...names, ...(inReply ? this.#snapshotNames(sequence, block - 1) : [])])
      pool.forget(name);
    const snapshot = pool.takeStatePages();
    if (!snapshot) return;
    this.copy([sequence.pages.slice(0, snapshot.length), [...snapshot]]);
    snapshot.forEach((page, place) => pool.name(page, names[place]!));
    pool.release(snapshot);
  }

  /** In blocks. A window needs only the pages that it reaches, so a hit may lie past a gap. */
  #furthestHit(sequence: Prefixed): number {
    const { windows } = this.pool.layout;
    const has = (name: string): boolean => this.pool.find(name) !== undefined;
    const lastMissing = windows.map(() => -1);
    let furthest = 0;
    for (let block = blocksIn(sequence.cached); block < this.#reusableBlocks(sequence); block++) {
      const extent = { tokens: Infinity, cached: (block + 1) * PAGE_TOKENS };
      for (const [table, window] of windows.entries()) {
        if (has(this.#pageName(sequence, block, table))) continue;
        if (window === Infinity) return furthest;
        lastMissing[table] = block;
      }
      const reached = windows.every((window, table) => lastMissing[table]! < livePages(window, extent)[0]);
      if (reached && this.#snapshotNames(sequence, block + 1).every(has)) furthest = block + 1;
    }
    return furthest;
  }

  /** The last token is always computed, for its logits. */
  #reusableBlocks({ request: { tokens, sharing } }: Prefixed): number {
    return sharing ? blocksIn(Math.min(tokens.length - 1, sharing.settled ?? Infinity)) : 0;
  }

  #placeOf(block: number, table: number): number {
    const { statePages, windows } = this.pool.layout;
    return statePages + block * windows.length + table;
  }

  #pageName(sequence: Prefixed, block: number, table: number): string {
    return `${this.#blockName(sequence, block)} ${table}`;
  }

  /** Of the state after so many blocks. */
  #snapshotNames(sequence: Prefixed, blocks: number): string[] {
    return Array.from(
      { length: this.pool.layout.statePages },
      (_, place) => `${this.#blockName(sequence, blocks - 1)} state ${place}`,
    );
  }

  /** Block -1 stands for the start. */
  #blockName({ request: { tokens, sharing }, isLong, names }: Prefixed, block: number): string {
    const start = (): string => JSON.stringify([sharing!.key, isLong]);
    while (names.length <= block)
      names.push(nameAfter(names.at(-1) ?? start(), tokensOfBlock(tokens, names.length)));
    return names[block] ?? start();
  }
}
