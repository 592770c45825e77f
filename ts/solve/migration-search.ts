// SmoothQuant's factors, with the migration strength given or searched on the error of the layer's output.
import type { PackedLayer } from '../formats/packed-layer.js';
import { type Scope, withScope } from '../native/memory.js';
import type { FloatRows } from '../runtime/float-weights.js';
import { linearPlan } from '../runtime/packed-matrix.js';
import { loadPackedLayer, residentBytes } from '../runtime/loaded-layer.js';
import { migrationFactors } from '../transforms/smoothing.js';
import type { Solver } from './context.js';
import { type InputStatistics, sampleOf } from './request.js';
import { WeightPieces } from './weight-pieces.js';

const STRENGTHS = Array.from({ length: 11 }, (_, tenths) => tenths / 10);

/** A trial multiplies this many tokens, or fewer where their outputs would be more than MOST_OUTPUTS. */
const SEARCH_TOKENS = 1024;
const MOST_OUTPUTS = 2 ** 24;

/** `pack` quantizes the layer quickly under some factors. Each trial runs on the packed kernels. */
export function migrate(
  solver: Solver,
  rows: FloatRows,
  alpha: number | 'search',
  statistics: InputStatistics,
  pack: (scope: Scope, smoothing: Float32Array) => Promise<PackedLayer>,
): Promise<Float32Array> {
  const { engine } = solver;
  return withScope(async (scope) => {
    const pieces = new WeightPieces(solver, scope, rows);
    const largest = scope.matrix(1, rows.inputs);
    for await (const { values } of pieces.all())
      await engine.run('columnMagnitudes', { input: values, largest });
    const ofInputs = statistics.largest;
    const factorsAt = (strength: number): Float32Array =>
      migrationFactors(ofInputs, largest.read(), strength);
    if (alpha !== 'search') return factorsAt(alpha);

    const sample = sampleOf(statistics, Math.min(SEARCH_TOKENS, Math.ceil(MOST_OUTPUTS / rows.outputs)));
    const [expected, errors] = [
      scope.spreadMatrix(sample.rows, rows.outputs),
      scope.spreadMatrix(sample.rows, rows.outputs),
    ];
    const dots = scope.matrix(1, rows.outputs);
    for await (const { first, count, weights } of pieces.all())
      await engine.run('multiply', {
        left: sample,
        right: weights,
        output: expected.columnRange(first, count),
      });
    const losses: number[] = [];
    for (const strength of STRENGTHS) {
      await withScope(async (temporary) => {
        const packed = await pack(temporary, factorsAt(strength));
        const layer = await loadPackedLayer(
          engine,
          temporary,
          packed,
          temporary.bytes(residentBytes(packed.layout)),
        );
        const plan = linearPlan(temporary, [layer]).handle;
        await Promise.all([
          engine.run('runPlan', { plan, rows: sample.rows, ports: [sample, errors] }),
          engine.run('combine', { a: 1, x: expected, b: -1, y: errors, output: errors }),
          engine.run('columnDots', { x: errors, y: errors, dots }),
        ]);
      });
      const loss = dots.read().reduce((a, b) => a + b);
      losses.push(Number.isNaN(loss) ? Infinity : loss);
    }
    return factorsAt(STRENGTHS[losses.indexOf(Math.min(...losses))]!);
  });
}
