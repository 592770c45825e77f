import { writeBfloats } from '../../codecs/bfloat.js';
import { pyramidsOf } from '../../codecs/pyramid-code.js';
import { withScope } from '../../native/memory.js';
import { gainLevels } from '../../quantizers/beta.js';
import { normsOf } from '../../quantizers/columns.js';
import { pulseBitsFor, quantizePyramids } from '../../quantizers/pyramid.js';
import type { WeightProblem } from '../problem.js';
import { sliceParts } from '../shape.js';

/** Also settles the shape's `pulseBits`. */
export async function solvePyramids({
  engine,
  pieces,
  shape,
  stored,
  parts: whole,
  rotated,
  feedback,
  signal,
}: WeightProblem): Promise<void> {
  const { inputs: columns, groupSize, bits } = shape;
  const gainBits = shape.gainBits!;
  const levels = whole.gain_levels && gainLevels(groupSize, columns, 2 ** gainBits);
  whole.gain_levels?.write(levels!);
  let largest = 0;
  for await (const { first, count, values, weights } of pieces()) {
    await withScope(async (scope) => {
      const parts = sliceParts(stored, whole, { first, count });
      const quantiles = levels && {
        levels: scope.vector(levels),
        norms: writeBfloats(parts.row_norms!, await normsOf(engine, weights)),
      };
      const problem = { weights, shape, rotated, quantiles, feedback, signal };
      const { pulses, gains, largestPulse } = await quantizePyramids(engine, scope, problem);
      largest = Math.max(largest, largestPulse);

      const gainsByRow = scope.matrix(count, gains.rows);
      const pyramids = pyramidsOf(columns, groupSize, bits);
      await Promise.all([
        engine.run('transpose', { input: pulses, output: values }),
        engine.run('encodePyramids', { rows: count, columns, pyramids, pulses: values, codes: parts.codes! }),
        engine.run('transpose', { input: gains, output: gainsByRow }),
      ]);
      if (quantiles)
        await engine.run('packRows', { values: gainsByRow, bits: gainBits, bytes: parts.gains! });
      else writeBfloats(parts.gains!, gainsByRow.read());
    });
  }
  shape.pulseBits = pulseBitsFor(largest);
}
