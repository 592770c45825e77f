import type { AttentionQuantizers } from '../native/operations.js';
import { type GridName, scalarGrid } from '../codecs/scalar-grid.js';

export const ATTENTION_OPERANDS = ['queries', 'keys', 'probabilities', 'values'] as const;

/** The operands that are rounded. `scale` is the value of the grid's smallest positive level. */
export type AttentionEncoding = Partial<
  Record<(typeof ATTENTION_OPERANDS)[number], { grid: GridName; scale: number }>
>;

export function attentionQuantizers(encoding: AttentionEncoding): AttentionQuantizers {
  return Object.fromEntries(
    Object.entries(encoding).map(([operand, { grid, scale }]) => [
      operand,
      { grid: scalarGrid(grid), scale },
    ]),
  );
}
