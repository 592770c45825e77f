// The codes and scales of a layer whose weights are rounded one at a time.
import type { Engine } from '../../native/engine.js';
import { withScope } from '../../native/memory.js';
import { type Distribution, Histogram } from '../../quantizers/distribution.js';
import { quantizeScalar } from '../../quantizers/scalar.js';
import { fitDistribution } from '../../quantizers/scale-rules.js';
import { fittingOf, type GridSettings } from '../../quantizers/scale-search.js';
import type { WeightPiece, WeightProblem } from '../problem.js';
import type { FormatSettings } from '../settings.js';
import { type PackedShape, sliceParts } from '../shape.js';

export function distributionOf(
  engine: Engine,
  pieces: AsyncIterable<WeightPiece>,
  add = (histogram: Histogram, { values }: WeightPiece): Promise<unknown> => histogram.add(values),
): Promise<Distribution> {
  return withScope(async (scope) => {
    const histogram = new Histogram(engine, scope);
    for await (const piece of pieces) await add(histogram, piece);
    return histogram.read();
  });
}

/** Codes that count up from zero. */
export function integerGrids(
  { bits, groupSize }: PackedShape,
  { weights, scales }: FormatSettings,
): GridSettings {
  return {
    form: { kind: 'uniform', bits },
    levels: Array.from({ length: 2 ** bits }, (_, code) => code),
    groupSize,
    symmetric: weights.symmetric,
    rowScaled: false,
    rule: scales.rule,
    clipping: scales.clipping,
  };
}

/** The weights are divided by `tensorScale` first. */
export async function solveScalars(
  problem: WeightProblem,
  settings: GridSettings,
  tensorScale: number = 1,
): Promise<void> {
  const { engine, pieces, stored, parts, hessian, feedback, signal } = problem;
  const shared =
    problem.settings.weights.groupSize === 'tensor'
      ? await fitDistribution(
          engine,
          fittingOf(settings),
          await distributionOf(engine, pieces(1 / tensorScale)),
        )
      : undefined;
  for await (const piece of pieces(1 / tensorScale)) {
    await withScope(async (scope) => {
      const { first, count, values, weights } = piece;
      const shrinks = problem.shrinks?.subarray(first, first + count);
      const own = { weights, settings, shared, shrinks, hessian, feedback, signal };
      const { grid, codes } = await quantizeScalar(engine, scope, own);
      await engine.run('transpose', { input: codes, output: values });
      await engine.run('storeWeights', { codes: values, grid, stored: sliceParts(stored, parts, piece) });
    });
  }
}
