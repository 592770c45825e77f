import type { Engine } from '../native/engine.js';
import type { Bytes, Scope } from '../native/memory.js';
import { PAGE_TOKENS } from '../native/operations.js';

export function pagesFor(tokens: number): number {
  return Math.ceil(tokens / PAGE_TOKENS);
}

/**
 * Keys and values in pages, inside one range of addresses that takes memory only where it is written.
 * Pages may be handed out again while a job still uses them, since jobs run in order.
 */
export class KvCache {
  readonly memory: Bytes;
  readonly #returned: number[] = [];
  /** Pages from this one up have not been used since memory was last given back. */
  #untouched = 0;

  constructor(
    scope: Scope,
    readonly pageBytes: number,
    readonly capacity: number,
  ) {
    this.memory = scope.bytes(pageBytes * capacity, { sparse: true });
  }

  get usedPages(): number {
    return this.#untouched - this.#returned.length;
  }

  get freePages(): number {
    return this.capacity - this.usedPages;
  }

  /** Extends a sequence's pages to hold `tokens`, if there are enough. */
  grow(pages: number[], tokens: number): boolean {
    if (pagesFor(tokens) - pages.length > this.freePages) return false;
    while (pages.length < pagesFor(tokens)) pages.push(this.#returned.pop() ?? this.#untouched++);
    return true;
  }

  release(pages: number[]): void {
    while (pages.length > 0) this.#returned.push(pages.pop()!);
  }

  /** Gives the memory of an empty cache back to the system. */
  async shrink(engine: Engine): Promise<void> {
    if (this.usedPages > 0) return;
    const bytes = this.memory.range(0, this.#untouched * this.pageBytes);
    this.#untouched = 0;
    this.#returned.length = 0;
    await engine.run('discard', { bytes });
  }
}
