import { LONGEST_SPAN } from '../../native/operations.js';
import type { Format } from '../format.js';
import { type FormatSettings, vectorConflict } from '../settings.js';
import type { PackedShape } from '../shape.js';
import { solveCodebooks } from './solver.js';
import { codebookStorage, isCodebookWidth, leastCodebookRows } from './storage.js';

/** From GPTVQ's bits = log2(k) / d + k d 8 / l: a codebook of k INT8 vectors costs `cost` bits for each of l weights. */
function tileShape(
  bits: number,
  { dimensions, cost, rank }: FormatSettings['codebooks'],
): Partial<PackedShape> {
  const entries = 2 ** (bits * dimensions);
  const served = (8 * entries * dimensions) / cost;
  const bookRows = Math.max(leastCodebookRows(bits * dimensions), served / LONGEST_SPAN);
  return {
    dimensions,
    bookRows,
    bookColumns: served / bookRows,
    ...(rank === 'half' && { bookRank: entries / 2 }),
  };
}

export const codebook: Format = {
  ...codebookStorage,
  conflict(settings: FormatSettings): string | undefined {
    const [{ bits }, { dimensions, rank }] = [settings.weights, settings.codebooks];
    const general = vectorConflict(settings);
    if (general) return general;
    if (!isCodebookWidth(bits, dimensions))
      return `codebooks have 2, 3 or 4 bits for a weight, and only 2 in 4 dimensions, not ${bits} in ${dimensions}`;
    return rank === 'half' && dimensions > 1
      ? 'only codebooks of one dimension can have half rank'
      : undefined;
  },
  shapeFor: ({ codebooks }, { bits }) => tileShape(bits, codebooks),
  solve: solveCodebooks,
  readsHessian: ({ afterwards }) => afterwards.codebookUpdate > 0,
  solvingUnits: ({ bookColumns, dimensions }) => ({ groupSize: bookColumns!, dimensions: dimensions! }),
};
