import { PULSE_BITS } from '../../codecs/pyramid-code.js';
import { LONGEST_SPAN } from '../../native/operations.js';
import type { Format } from '../format.js';
import { type FormatSettings, vectorConflict } from '../settings.js';
import { solvePyramids } from './solver.js';
import { pyramidStorage } from './storage.js';

export const pyramid: Format = {
  ...pyramidStorage,
  conflict(settings: FormatSettings): string | undefined {
    const { groupSize } = settings.weights;
    const fits = typeof groupSize === 'number' && groupSize <= LONGEST_SPAN;
    return vectorConflict(settings) ?? (fits ? undefined : `a pyramid has at most ${LONGEST_SPAN} weights`);
  },
  // Until the pulses are known, the widest.
  shapeFor: ({ weights }) => ({ gainBits: weights.gainBits, pulseBits: PULSE_BITS.at(-1) }),
  solve: solvePyramids,
  readsHessian: () => false,
};
