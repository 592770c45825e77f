// Which pages of the KV cache are in use. It holds no memory.
import { PAGE_TOKENS } from '../native/operations.js';

export function pagesFor(tokens: number): number {
  return Math.ceil(tokens / PAGE_TOKENS);
}

export class PagePool {
  readonly #returned: number[] = [];
  /** Pages from this one up have not been used since the last reset. */
  #untouched = 0;

  constructor(readonly capacity: number) {}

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

  /** Of an empty pool. Returns how many pages, from the first, have been used since the last reset. */
  protected reset(): number {
    const touched = this.#untouched;
    this.#untouched = 0;
    this.#returned.length = 0;
    return touched;
  }
}
