import { TRELLIS_RUNS } from '../../codecs/trellis.js';
import { LIMITS } from '../../common/limits.js';
import {
  MOST_TRELLIS_BITS,
  TRELLIS_INNER_ENTRIES,
  TRELLIS_OUTER_ENTRIES,
} from '../../common/native-constants.js';
import type { Format } from '../format.js';
import type { FormatSettings } from '../settings.js';
import { bitRows, GROUP_UNIT, type PackedShape, type StoredPart } from '../shape.js';
import { solveTrellis } from './solver.js';
import { TRELLISES } from './tables.js';

/** weight = row_scale * level, where the levels follow from the codes, the runs' starts and the two tables in `levels`. */
export const trellis: Format = {
  groupUnit: GROUP_UNIT,
  longestGroup: LIMITS.inputs,
  implied: {
    transforms: { hadamard: true },
    weights: { groupSize: 'row', symmetric: true },
    scales: { rule: 'analytic' },
    rounding: { order: 'natural' },
  },
  parts: ({ outputs, inputs, bits }: PackedShape): StoredPart[] => [
    bitRows('codes', outputs, inputs, bits),
    { part: 'row_scales', dtype: 'F32', shape: [outputs] },
    { part: 'starts', dtype: 'U8', shape: [outputs, TRELLIS_RUNS] },
    { part: 'levels', dtype: 'U8', shape: [TRELLIS_OUTER_ENTRIES + TRELLIS_INNER_ENTRIES], shared: true },
  ],
  fault({ bits, groupSize, inputs }: PackedShape): string | undefined {
    if (bits > MOST_TRELLIS_BITS) return `a trellis has at most ${MOST_TRELLIS_BITS} bits`;
    return groupSize < inputs ? 'a trellis has no groups' : undefined;
  },
  kernelForms: () => [{ format: 'trellis' }],
  conflict({ weights, scales, rounding }: FormatSettings): string | undefined {
    if (!TRELLISES.has(weights.bits))
      return `weights.bits must be one of ${[...TRELLISES.keys()].join(', ')} for trellis weights, not ${weights.bits}`;
    if (weights.groupSize !== 'row' || !weights.symmetric)
      return 'trellis weights are symmetric, with one scale for each row';
    if (scales.rule !== 'analytic') return 'a trellis takes only the analytic scale rule';
    return rounding.method === 'error-feedback' && rounding.order !== 'natural'
      ? 'a trellis is solved in natural order'
      : undefined;
  },
  solve: solveTrellis,
  solvesRowsApart: true,
  readsHessian: () => false,
  solvingUnits: ({ groupSize }) => ({ groupSize, dimensions: 1, runs: TRELLIS_RUNS }),
};
