// Activations travel in blocks of columns, so that a tile of a product fetches only its own.
import { z } from 'zod';
import type { Span } from '../common/spans.js';
import type { Matrix } from '../native/memory.js';
import { fillArray, invalidMessage, pieces, putArray, type Sink, type Source } from './arrays.js';

export const MOST_BLOCKS = 64;

export const blocks = z.array(pieces).max(MOST_BLOCKS);

/** A narrower tile's product would not be coarse (cpu/coarse_product.cc), and so would have other bits than the whole's. */
const LEAST_COLUMNS = 192;

export function blocksOf(width: number, most: number): Span[] {
  const units = Math.max(1, Math.floor(width / LEAST_COLUMNS));
  const count = Math.min(most, units);
  const startOf = (block: number): number =>
    block === count ? width : LEAST_COLUMNS * Math.floor((block * units) / count);
  return Array.from({ length: count }, (_, block) => ({
    first: startOf(block),
    count: startOf(block + 1) - startOf(block),
  }));
}

export async function putBlocks(sink: Sink, x: Matrix, most: number): Promise<string[][]> {
  return Promise.all(
    blocksOf(x.columns, most).map(({ first, count }) => putArray(sink, x.columnRange(first, count))),
  );
}

export async function fillBlocks(
  source: Source,
  stored: readonly string[][],
  x: Matrix,
  most: number,
): Promise<Matrix> {
  const spans = blocksOf(x.columns, most);
  if (spans.length !== stored.length) throw invalidMessage('an array has the wrong number of blocks');
  await Promise.all(
    spans.map(({ first, count }, at) => fillArray(source, stored[at]!, x.columnRange(first, count))),
  );
  return x;
}
