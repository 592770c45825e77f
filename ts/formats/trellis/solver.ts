import { withScope } from '../../native/memory.js';
import { quantizeTrellis, spreadOfTargets } from '../../quantizers/trellis.js';
import type { WeightProblem } from '../problem.js';
import { sliceParts } from '../shape.js';
import { TRELLISES } from './tables.js';

export async function solveTrellis(problem: WeightProblem): Promise<void> {
  const { engine, pieces, shape, stored, parts: whole, feedback, signal } = problem;
  const { bits } = shape;
  const trellis = TRELLISES.get(bits)!;
  whole.levels!.write(Uint8Array.from(trellis.tables));
  const spread = await spreadOfTargets(engine, bits, feedback);
  for await (const piece of pieces()) {
    await withScope(async (scope) => {
      const { values, weights } = piece;
      const parts = sliceParts(stored, whole, piece);
      const { codes, scales, starts } = await quantizeTrellis(engine, scope, {
        weights,
        trellis,
        feedback,
        spread,
        signal,
      });
      parts.row_scales!.write(scales);
      parts.starts!.write(starts);
      await engine.run('transpose', { input: codes, output: values });
      await engine.run('packRows', { values, bits, bytes: parts.codes! });
    });
  }
}
