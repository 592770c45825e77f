// Which pages of the KV cache are in use, and by how many sequences. It holds no memory.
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
export function livePages(
  window: number,
  { tokens, cached = 0, ahead = Infinity }: Extent,
): [number, number] {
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

/** A page that has a name keeps its contents once nobody holds it, until its place is needed. */
export class PagePool {
  readonly #returned: number[] = [];
  /** Pages from this one up have not been used since the last reset. */
  #untouched = 0;
  readonly #holders: number[] = [];
  readonly #pageNamed = new Map<string, number>();
  readonly #nameOf = new Map<number, string>();
  /** Named, and held by nobody. Least recently used first. */
  readonly #idle = new Set<number>();

  constructor(
    readonly capacity: number,
    readonly layout: Tables = { statePages: 0, windows: [Infinity] },
  ) {}

  get usedPages(): number {
    return this.#untouched - this.#returned.length - this.#idle.size;
  }

  get idlePages(): number {
    return this.#idle.size;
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

  /** How many free pages `fit` would use up. */
  lacking(pages: readonly number[], extent: Extent): number {
    const isLive = this.#liveness(extent);
    const isOwn = (page: number, place: number): boolean =>
      page !== NO_PAGE && (isLive(place) || this.#holders[page] === 1);
    return pagesNeeded(this.layout, extent) - pages.filter(isOwn).length;
  }

  /** Gives a sequence the pages that it needs and takes back the others, if there are enough. */
  fit(pages: number[], extent: Extent): boolean {
    if (this.lacking(pages, extent) > this.freePages) return false;
    const isLive = this.#liveness(extent);
    const length = pagesNeeded(this.layout, { tokens: extent.tokens });
    while (pages.length < length) pages.push(NO_PAGE);
    for (let place = 0; place < pages.length; place++) if (!isLive(place)) this.put(pages, place, NO_PAGE);
    for (let place = 0; place < length; place++)
      if (pages[place] === NO_PAGE && isLive(place)) this.put(pages, place, this.#vacantPage());
    return true;
  }

  /** Whether a sequence that has gone further could go on from `position`, with the pages that it still has. */
  reaches(pages: readonly number[], position: number): boolean {
    const isLive = this.#liveness({ tokens: position, cached: position });
    return this.layout.statePages === 0 && pages.every((page, place) => page !== NO_PAGE || !isLive(place));
  }

  /** Pages for a copy of a recurrent state, if there are enough. */
  takeStatePages(): number[] | undefined {
    const pages: number[] = [];
    return this.fit(pages, { tokens: 0 }) ? pages : undefined;
  }

  /** The last pages go first, since more sequences share the early ones. */
  release(pages: number[]): void {
    for (const page of pages.splice(0).toReversed()) this.#drop(page);
  }

  /** Has a sequence hold `page` instead of the one at `place`. */
  put(pages: number[], place: number, page: number): void {
    while (pages.length <= place) pages.push(NO_PAGE);
    if (page !== NO_PAGE) {
      this.#holders[page] = (this.#holders[page] ?? 0) + 1;
      this.#idle.delete(page);
    }
    this.#drop(pages[place]!);
    pages[place] = page;
  }

  find(name: string): number | undefined {
    return this.#pageNamed.get(name);
  }

  /** Of a page that is held, and will not be written again. The name must be new. */
  name(page: number, name: string): void {
    this.#pageNamed.set(name, page);
    this.#nameOf.set(page, name);
  }

  /** Makes an idle page the most recently used. */
  touch(page: number): void {
    if (this.#idle.delete(page)) this.#idle.add(page);
  }

  forget(name: string): void {
    const page = this.#pageNamed.get(name);
    if (page === undefined) return;
    this.#pageNamed.delete(name);
    this.#nameOf.delete(page);
    if (this.#idle.delete(page)) this.#returned.push(page);
  }

  forgetAll(): void {
    for (const name of this.#pageNamed.keys()) this.forget(name);
  }

  /** Of an empty pool. Returns how many pages, from the first, have been used since the last reset. */
  protected reset(): number {
    const touched = this.#untouched;
    this.forgetAll();
    this.#untouched = 0;
    this.#returned.length = 0;
    return touched;
  }

  #liveness(extent: Extent): (place: number) => boolean {
    const { statePages, windows } = this.layout;
    const ranges = windows.map((window) => livePages(window, extent));
    return (place) => {
      if (place < statePages) return true;
      if (ranges.length === 0) return false;
      const [first, end] = ranges[(place - statePages) % ranges.length]!;
      return place - statePages >= first * ranges.length && place - statePages < end * ranges.length;
    };
  }

  #vacantPage(): number {
    if (this.#returned.length === 0 && this.#untouched === this.capacity) {
      const [oldest] = this.#idle;
      this.forget(this.#nameOf.get(oldest!)!);
    }
    return this.#returned.pop() ?? this.#untouched++;
  }

  #drop(page: number): void {
    if (page === NO_PAGE || --this.#holders[page]! > 0) return;
    if (this.#nameOf.has(page)) this.#idle.add(page);
    else this.#returned.push(page);
  }
}
