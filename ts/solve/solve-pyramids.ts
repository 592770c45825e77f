import { writeBfloats } from '../codecs/bfloat.js';
import { sliceLayer } from '../formats/packed-layer.js';
import { pyramidsOf } from '../codecs/pyramid-code.js';
import { withScope } from '../native/memory.js';
import { gainLevels } from '../quantizers/beta.js';
import { pulseBitsFor, quantizePyramids } from '../quantizers/pyramid.js';
import { normsOf, type WeightProblem } from './weight-pieces.js';

/** Also settles the layout's `pulseBits`. */
export async function solvePyramids({
  engine,
  pieces,
  packed,
  feedback,
  signal,
}: WeightProblem): Promise<void> {
  const { layout } = packed;
  const { inputs: columns, groupSize, bits } = layout;
  const gainBits = layout.gainBits!;
  const levels = packed.parts.gain_levels && gainLevels(groupSize, columns, 2 ** gainBits);
  packed.parts.gain_levels?.write(levels!);
  let largest = 0;
  for await (const { first, count, values, weights } of pieces()) {
    await withScope(async (scope) => {
      const { parts } = sliceLayer(packed, first, count);
      const quantiles = levels && {
        levels: scope.vector(levels),
        norms: writeBfloats(parts.row_norms!, await normsOf(engine, weights)),
      };
      const problem = { weights, shape: layout, rotated: layout.hadamard, quantiles, feedback, signal };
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
  layout.pulseBits = pulseBitsFor(largest);
}
