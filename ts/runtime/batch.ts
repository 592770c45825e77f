// Whole windows of tokens that share a pass.
import { sumOf } from '../common/numbers.js';
import type { Jobs } from '../native/jobs.js';
import type { PageLayout } from '../native/operations.js';
import type { EmbedNode } from './graph.js';
import { ownPages, pagesNeeded } from './page-pool.js';

/** A picture's tokens are zeros, which only count its rows. */
export type Window = Int32Array & { pixels?: Float32Array };

/** One window after another. */
export interface Batch {
  tokens: Int32Array;
  lengths: Int32Array;
  /** Of each window, if they are pictures. */
  pictures?: readonly Float32Array[];
}

/** A picture takes at least the room of so many tokens. */
export const PICTURE_TOKENS = 128;

export function picturesOf(windows: readonly Window[]): Float32Array[] | undefined {
  return windows[0]?.pixels && windows.map(({ pixels }) => pixels!);
}

export function joinedPixels(pictures: readonly Float32Array[] | undefined): Float32Array | undefined {
  if (!pictures || pictures.length === 1) return pictures?.[0];
  const pixels = new Float32Array(pictures.length * pictures[0]!.length);
  pictures.forEach((own, index) => pixels.set(own, index * own.length));
  return pixels;
}

export function batchOf(windows: readonly Window[]): Batch {
  return {
    pictures: picturesOf(windows),
    tokens: Int32Array.from(windows.flatMap((window) => [...window])),
    lengths: Int32Array.from(windows, ({ length }) => length),
  };
}

/** In their order, with at most `tokens` in a group. A longer window stands alone. */
export function groupWindows(windows: readonly Window[], tokens: number): Window[][] {
  const groups: Window[][] = [];
  let room = 0;
  for (const window of windows) {
    const size = Math.max(window.length, window.pixels ? PICTURE_TOKENS : 0);
    if (size > room) {
      groups.push([]);
      room = tokens;
    }
    groups.at(-1)!.push(window);
    room -= size;
  }
  return groups;
}

export function cacheBytesOf(layout: PageLayout, { lengths }: Batch): number {
  return layout.pageBytes * sumOf(lengths, (tokens) => pagesNeeded(layout, { tokens }));
}

/** Each window starts at position 0, in pages of its own. */
export function passOf(
  layout: PageLayout,
  { tokens, lengths, pictures }: Batch,
): Pick<Jobs['runPlan'], 'rows' | 'tokens' | 'segments' | 'pixels'> {
  let page = 0;
  const segments = Array.from(lengths, (rows) => {
    const pages = Int32Array.from(ownPages(layout, rows, page));
    page += pages.length;
    return { rows, firstPosition: 0, pages };
  });
  return { rows: tokens.length, tokens, segments, pixels: joinedPixels(pictures) };
}

/** Some of its tokens, by rising rows. Windows that are left with none are dropped. */
export function partOfBatch({ tokens, lengths }: Batch, rows: Int32Array): Batch {
  let [end, next] = [0, 0];
  const counts = lengths.map((length) => {
    const first = next;
    for (end += length; next < rows.length && rows[next]! < end;) next++;
    return next - first;
  });
  return { tokens: rows.map((row) => tokens[row]!), lengths: counts.filter((count) => count > 0) };
}

/** The row of its table that a lookup takes for each token. */
export function tableRowsOf({ index, padToken }: EmbedNode, { tokens, lengths }: Batch): Int32Array {
  if (index !== 'position') return index === 'token' ? tokens : new Int32Array(tokens.length);
  const rows = new Int32Array(tokens.length);
  let row = 0;
  for (const length of lengths) {
    let last = padToken ?? -1;
    for (const end = row + length; row < end; row++)
      rows[row] = tokens[row] === padToken ? padToken! : ++last;
  }
  return rows;
}
