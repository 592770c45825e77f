import type { Format } from '../format.js';
import { solveSplit } from './solver.js';
import { LOW_BITS, splitStorage } from './storage.js';

export const bitSplit: Format = {
  ...splitStorage,
  conflict: ({ weights, scales }) =>
    weights.bits === LOW_BITS && weights.groupSize === 'row' && scales.rule !== 'output-error'
      ? undefined
      : 'bit-split weights have a dense part of 4 bits and the group size "row", and take no output-error rule',
  shapeFor: ({ weights }) => ({ split: weights.split }),
  solve: solveSplit,
  readsHessian: () => false,
};
