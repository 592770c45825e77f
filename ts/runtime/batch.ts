// Whole windows of tokens that share a pass.
import { sumOf } from '../common/numbers.js';
import type { Jobs } from '../native/jobs.js';
import type { EmbedNode } from './graph.js';
import { pagesFor } from './page-pool.js';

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

/** Of the KV cache. */
export function pagesOf({ lengths }: Batch): number {
  return sumOf(lengths, pagesFor);
}

/** Each window starts at position 0, in pages of its own. */
export function passOf({ tokens, lengths }: Batch): Pick<Jobs['runPlan'], 'rows' | 'tokens' | 'segments'> {
  let page = 0;
  const segments = Array.from(lengths, (rows) => ({
    rows,
    firstPosition: 0,
    pages: Int32Array.from({ length: pagesFor(rows) }, () => page++),
  }));
  return { rows: tokens.length, tokens, segments };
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
