// What holds for every format whose weights are rounded one at a time.
import { LONGEST_SPAN } from '../../native/operations.js';
import type { FormatSettings } from '../settings.js';
import { CODE_BITS, isCodeWidth } from '../shape.js';

export function widthConflict({ weights: { bits } }: FormatSettings, name: string): string | undefined {
  return isCodeWidth(bits)
    ? undefined
    : `weights.bits must be one of ${CODE_BITS.join(', ')} for ${name} weights, not ${bits}`;
}

/** `searchesRows` is for the formats that have `grids`. */
export function outputErrorConflict(
  { weights: { groupSize }, scales }: FormatSettings,
  { searchesRows }: { searchesRows: boolean },
): string | undefined {
  const canSearch = groupSize === 'row' ? searchesRows : groupSize !== 'tensor' && groupSize <= LONGEST_SPAN;
  return scales.rule === 'output-error' && !canSearch
    ? `the output-error rule needs groups of at most ${LONGEST_SPAN}${searchesRows ? ', or rows' : ''}`
    : undefined;
}
