// A layer's packed tensors, as a function of its weights, its input's statistics and its settings.
import type { InputStatistics } from '../calibration/input-statistics.js';
import type { WeightedSample } from '../calibration/output-gradients.js';
import { writeBfloats } from '../codecs/bfloat.js';
import { gridLevels, type GridName, scalarGrid } from '../codecs/scalar-grid.js';
import { BLOCK_TYPES } from '../formats/gguf-types.js';
import { allocateLayer, type PackedLayer } from '../formats/packed-layer.js';
import type { FormatName } from '../formats/table.js';
import type { Engine } from '../native/engine.js';
import { type Scope, withScope } from '../native/memory.js';
import { fitDistribution, powerOfTwoFrom } from '../quantizers/scale-rules.js';
import { layoutFor, orderFor, solvingUnits } from '../recipes/layer-layout.js';
import { judgesByHessian, searchesActivations, searchesWeights } from '../recipes/needs.js';
import type { LayerSettings } from '../recipes/schema.js';
import { type InputTransform, uploadTransform } from '../runtime/input-transform.js';
import type { FloatRows } from '../runtime/tensors.js';
import { smoothingFactors } from '../transforms/smoothing.js';
import type { SolveContext } from './context.js';
import { correctLayer } from './correction.js';
import { type JointChoice, searchJointly } from './joint-search.js';
import { migrate } from './migration-search.js';
import { solveBlocks } from './solve-blocks.js';
import { solveCodebooks } from './solve-codebooks.js';
import { solvePyramids } from './solve-pyramids.js';
import { solveScalars } from './solve-scalars.js';
import { solveSplit } from './solve-split.js';
import { WeightPieces, type WeightProblem } from './weight-pieces.js';

async function staticScale(
  engine: Engine,
  { activations: { rule }, scales: { clipping } }: LayerSettings,
  statistics: InputStatistics,
  transform: InputTransform,
  grid: GridName,
): Promise<number> {
  if (rule === 'min-max' || rule === 'output-error')
    return (await statistics.largestAfter(transform)) / scalarGrid(grid).largest;
  const fitting = { rule, levels: gridLevels(grid), zeroRule: 'fixed', clipping } as const;
  return (await fitDistribution(engine, fitting, await statistics.distribution(transform))).scale;
}

/**
 * Without statistics, the steps that need them fall back: no smoothing and no correction, the weights' own error,
 * nearest rounding, the standard minifloats, and a scale for each token.
 */
export async function solveLayer(
  context: SolveContext,
  scope: Scope,
  rows: FloatRows,
  settings: LayerSettings,
  statistics?: InputStatistics,
  weighted?: WeightedSample,
): Promise<PackedLayer> {
  // This refuses inputs that are not finite.
  await statistics?.channels();
  const chosen = statistics ? await search(context, rows, settings, statistics, weighted) : {};
  return packLayer(context, scope, rows, settings, chosen, statistics);
}

async function search(
  context: SolveContext,
  rows: FloatRows,
  settings: LayerSettings,
  statistics: InputStatistics,
  weighted?: WeightedSample,
): Promise<JointChoice> {
  const { smoothing, alpha } = settings.transforms;
  if (smoothing === 'migration') {
    const trial = (scope: Scope, factors: Float32Array): Promise<PackedLayer> =>
      packLayer(context, scope, rows, settings, { smoothing: factors });
    return { smoothing: await migrate(context, rows, alpha, statistics, trial) };
  }
  return searchesWeights(settings) || searchesActivations(settings)
    ? searchJointly(context, rows, settings, statistics, weighted)
    : {};
}

const SOLVERS: Partial<Record<FormatName, (problem: WeightProblem, scope: Scope) => Promise<void>>> = {
  codebook: solveCodebooks,
  pyramid: solvePyramids,
  'bit-split': solveSplit,
  ...Object.fromEntries(Object.keys(BLOCK_TYPES).map((type) => [type, solveBlocks])),
};

async function packLayer(
  context: SolveContext,
  scope: Scope,
  rows: FloatRows,
  settings: LayerSettings,
  chosen: JointChoice,
  statistics?: InputStatistics,
): Promise<PackedLayer> {
  const { engine, seed, signal } = context;
  const layout = layoutFor(settings, rows, chosen)!;
  const { correction } = settings.afterwards;
  layout.smoothing &&= (statistics ?? chosen.smoothing) !== undefined;
  if (!statistics && layout.activations === 'static') layout.activations = 'per-token';
  if (statistics && correction !== 'none') layout.correction = correction;

  const packed = allocateLayer(scope, layout, seed);
  const { parts } = packed;
  const { activationGrid: grid = 'int8', hadamard, hadamardOrder } = layout;
  const transform: InputTransform = { width: rows.inputs, hadamard, hadamardOrder, seed };
  if (parts.smoothing) {
    const factors =
      chosen.smoothing ??
      smoothingFactors(settings.transforms, await statistics!.channels(), { grid, ratio: 1 })!;
    transform.smoothing = writeBfloats(parts.smoothing, factors);
  }
  if (parts.input_scale) {
    const found = chosen.inputScale ?? (await staticScale(engine, settings, statistics!, transform, grid));
    const scale = Math.max(found, 1e-30);
    parts.input_scale.write(Float32Array.of(settings.scales.powerOfTwo ? powerOfTwoFrom(scale) : scale));
  }

  await withScope(async (temporary) => {
    const pieces = new WeightPieces(context, temporary, rows);
    const steps = uploadTransform(temporary, transform, 'weights');
    const units = solvingUnits(layout);
    const withFeedback = statistics && settings.rounding.method === 'error-feedback';
    await (SOLVERS[layout.format] ?? solveScalars)(
      {
        engine,
        pieces: (factor) => pieces.all(steps, factor),
        packed,
        settings,
        hessian: judgesByHessian(settings) ? await statistics?.hessian(transform) : undefined,
        feedback: withFeedback
          ? await statistics.feedback(transform, settings.rounding, units, context)
          : { ordering: orderFor(units, 'natural', new Float32Array(rows.inputs)) },
        shrinks: chosen.shrinks,
        signal,
      },
      scope,
    );
  });
  if (layout.correction) await correctLayer(context, rows, packed, statistics!.sample());
  return packed;
}
