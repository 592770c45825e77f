import { isFitted } from '../../quantizers/scale-search.js';
import type { Format } from '../format.js';
import { judgesGroupsByOutput } from '../settings.js';
import { ggufEncoding } from './block-bytes.js';
import { solveBlocks } from './solver.js';
import { BLOCK_TYPES, blockStorage, type BlockType, UNIT_COLUMNS } from './storage.js';

export function ggufFormat(type: BlockType): Format<BlockType> {
  const { bits, groupSize, symmetric, units } = BLOCK_TYPES[type];
  return {
    ...blockStorage(type),
    fixed: { bits, groupSize, symmetric },
    fallback: units && { inputs: UNIT_COLUMNS, format: units.fallback },
    conflict: ({ scales }) =>
      isFitted(scales.rule)
        ? `${type} takes the scale rules min-max, grid-search and output-error`
        : undefined,
    solve: (problem) => solveBlocks(type, problem),
    solvesRowsApart: true,
    readsHessian: judgesGroupsByOutput,
    gguf: ggufEncoding(type),
  };
}
