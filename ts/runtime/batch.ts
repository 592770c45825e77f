// Whole windows of tokens that share a pass.
import { sumOf } from '../common/numbers.js';
import type { Jobs } from '../native/jobs.js';
import type { PageLayout } from '../native/operations.js';
import type { EmbedNode } from './graph.js';
import { ownPages, pagesNeeded } from './page-pool.js';

/** One window after another. */
export interface Batch {
  tokens: Int32Array;
  lengths: Int32Array;
}

export function batchOf(windows: readonly Int32Array[]): Batch {
  return {
    tokens: Int32Array.from(windows.flatMap((window) => [...window])),
    lengths: Int32Array.from(windows, ({ length }) => length),
  };
}

/** In their order, with at most `tokens` in a group. A longer window stands alone. */
export function groupWindows(windows: readonly Int32Array[], tokens: number): Int32Array[][] {
  const groups: Int32Array[][] = [];
  let room = 0;
  for (const window of windows) {
    if (window.length > room) {
      groups.push([]);
      room = tokens;
    }
    groups.at(-1)!.push(window);
    room -= window.length;
  }
  return groups;
}

export function cacheBytesOf(layout: PageLayout, { lengths }: Batch): number {
  return layout.pageBytes * sumOf(lengths, (tokens) => pagesNeeded(layout, { tokens }));
}

/** Each window starts at position 0, in pages of its own. */
export function passOf(
  layout: PageLayout,
  { tokens, lengths }: Batch,
): Pick<Jobs['runPlan'], 'rows' | 'tokens' | 'segments'> {
  let page = 0;
  const segments = Array.from(lengths, (rows) => {
    const pages = Int32Array.from(ownPages(layout, rows, page));
    page += pages.length;
    return { rows, firstPosition: 0, pages };
  });
  return { rows: tokens.length, tokens, segments };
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
