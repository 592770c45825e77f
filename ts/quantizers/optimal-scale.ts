import { invalidArgument } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import { addon } from '../native/addon.js';
import { checkNumbers, type Numbers } from '../common/tensor.js';

const MOST_ENTRIES = 65_536;
/** Values times entries: the crossings that may have to be visited. */
const MOST_CROSSINGS = 2 ** 32;

/**
 * The scale at which rounding to the nearest of `scale * codebook` has the least sum of squared errors, and
 * that sum. It is exact, in O(N K log K) after a sort, and runs on the calling thread. The scale is never
 * negative; it is 0 where no positive one does better.
 */
export function optimalScale(values: Numbers, codebook: Numbers): { scale: number; loss: number } {
  const [count, entryCount] = [
    checkNumbers('the values', values).length,
    checkNumbers('the codebook', codebook).length,
  ];
  if (entryCount === 0) throw invalidArgument('the codebook', 'not empty', codebook);
  if (entryCount > MOST_ENTRIES || count * entryCount > MOST_CROSSINGS) {
    throw new LowbitError(
      'LIMIT_EXCEEDED',
      `${count} values and ${entryCount} entries pass the limit of ${MOST_ENTRIES} entries, or ${MOST_CROSSINGS} pairs.`,
    );
  }
  return addon().optimalScale(new Float64Array(values), new Float64Array(new Set(codebook)).toSorted());
}
