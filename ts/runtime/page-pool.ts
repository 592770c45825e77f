// Which pages of the KV cache are in use. It holds no memory.
import { sumOf } from '../common/numbers.js';
import { PAGE_TOKENS, type PageLayout } from '../native/operations.js';

/** A sequence before a pass. */
export interface Extent {
  tokens: number;
  /** How many of them the cache holds. */
  cached?: number;
  /** The most that one pass adds. Windows take pages only that far ahead. */
  ahead?: number;
}

type Tables = Omit<PageLayout, 'pageBytes'>;

/** Stands in a sequence's list for a page that no window reaches. */
export const NO_PAGE = -1;

/** Of one table. */
export function pagesFor(tokens: number): number {
  return Math.ceil(tokens / PAGE_TOKENS);
}

/** The range of a table's pages that is still read, or is written next. */
function livePages(window: number, { tokens, cached = 0, ahead = Infinity }: Extent): [number, number] {
  const first = Math.floor(Math.max(0, cached + 1 - window) / PAGE_TOKENS);
  return [first, Math.min(pagesFor(tokens), first + pagesFor(window + ahead) + 1)];
}

/** It is most while nothing is cached. */
export function pagesNeeded({ statePages, windows }: Tables, extent: Extent): number {
  const ranges = windows.map((window) => livePages(window, extent));
  return statePages + sumOf(ranges, ([first, end]) => end - first);
}

/** For a sequence that has the cache to itself from page `first` on. */
export function ownPages(layout: Tables, tokens: number, first = 0): number[] {
  return Array.from({ length: pagesNeeded(layout, { tokens }) }, (_, page) => first + page);
}

export class PagePool {
  readonly #returned: number[] = [];
  /** Pages from this one up have not been used since the last reset. */
  #untouched = 0;

  constructor(
    readonly capacity: number,
    readonly layout: Tables = { statePages: 0, windows: [Infinity] },
  ) {}

  get usedPages(): number {
    return this.#untouched - this.#returned.length;
  }

  get freePages(): number {
    return this.capacity - this.usedPages;
  }

  /** The longest sequence that fits alone, up to `most`. */
  longestSequence(most: number, ahead?: number): number {
    let [fits, fails] = [0, most + 1];
    while (fails - fits > 1) {
      const tokens = Math.floor((fits + fails) / 2);
      if (pagesNeeded(this.layout, { tokens, ahead }) <= this.capacity) fits = tokens;
      else fails = tokens;
    }
    return fits;
  }

  /** How many more a sequence needs than it has. */
  lacking(pages: readonly number[], extent: Extent): number {
    return (
      pagesNeeded(this.layout, extent) - pages.reduce((held, page) => held + Number(page !== NO_PAGE), 0)
    );
  }

  /** Gives a sequence the pages that it needs and takes back the others, if there are enough. */
  fit(pages: number[], extent: Extent): boolean {
    if (this.lacking(pages, extent) > this.freePages) return false;
    const { statePages, windows } = this.layout;
    const ranges = windows.map((window) => livePages(window, extent));
    const isLive = (place: number): boolean => {
      if (place < statePages) return true;
      const [first, end] = ranges[(place - statePages) % ranges.length]!;
      return place - statePages >= first * ranges.length && place - statePages < end * ranges.length;
    };
    const length = pagesNeeded(this.layout, { tokens: extent.tokens });
    while (pages.length < length) pages.push(NO_PAGE);
    for (let place = 0; place < pages.length; place++) {
      if (pages[place] === NO_PAGE || isLive(place)) continue;
      this.#returned.push(pages[place]!);
      pages[place] = NO_PAGE;
    }
    for (let place = 0; place < length; place++)
      if (pages[place] === NO_PAGE && isLive(place)) pages[place] = this.#returned.pop() ?? this.#untouched++;
    return true;
  }

  release(pages: number[]): void {
    for (const page of pages.splice(0).toReversed()) if (page !== NO_PAGE) this.#returned.push(page);
  }

  /** Of an empty pool. Returns how many pages, from the first, have been used since the last reset. */
  protected reset(): number {
    const touched = this.#untouched;
    this.#untouched = 0;
    this.#returned.length = 0;
    return touched;
  }
}
