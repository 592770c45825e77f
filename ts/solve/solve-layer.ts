// A layer's packed tensors, as a function of its weights, its input's statistics, its settings and a seed.
import { roundToBfloats, writeBfloats } from '../codecs/bfloat.js';
import { gridLevels, scalarGrid } from '../codecs/scalar-grid.js';
import { allocateLayer, type PackedLayer, type PackedLayout } from '../formats/packed-layer.js';
import type { WeightProblem } from '../formats/problem.js';
import { FORMATS } from '../formats/table.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import type { Feedback } from '../quantizers/error-feedback.js';
import { fitDistribution, powerOfTwoFrom } from '../quantizers/scale-rules.js';
import { layoutFor } from '../recipes/layer-layout.js';
import { searchesActivations, searchesWeights } from '../recipes/needs.js';
import { type FloatRows, openRows } from '../runtime/float-weights.js';
import { type InputTransform, uploadTransform } from '../runtime/input-transform.js';
import { smoothingFactors } from '../transforms/smoothing.js';
import type { Solver } from './context.js';
import { correctLayer } from './correction.js';
import { correctedRows, driftFactor } from './drift-change.js';
import { Hessians, orderFor } from './hessians.js';
import { searchJointly } from './joint-search.js';
import { migrate } from './migration-search.js';
import type { SearchResult, SolveRequest, SolveResult } from './request.js';
import { solveTwoSided } from './two-sided.js';
import { WeightPieces } from './weight-pieces.js';

/** A request, with its weights open. */
interface Job extends Solver, SolveRequest {
  rows: FloatRows;
  hessians?: Hessians;
}

/** The result's parts belong to `scope`. `hessians` are those of the request's statistics, if other layers share them. */
export function solveLayer(
  solver: Solver & { hessians?: Hessians },
  scope: Scope,
  request: SolveRequest,
): Promise<SolveResult> {
  const { statistics } = request;
  return withScope(async (temporary) => {
    const hessians = solver.hessians ?? (statistics && new Hessians(solver.engine, statistics));
    try {
      const job = { ...(await openJob(solver, temporary, request)), hessians };
      return await packLayer(job, scope, request.searched ?? (await search(job)));
    } finally {
      if (hessians !== solver.hessians) hessians?.release();
    }
  });
}

/** The first half of a solve, for a caller that must know the input's transform. */
export function searchLayer(
  solver: Solver,
  request: SolveRequest,
): Promise<{ searched: SearchResult; transform: InputTransform }> {
  return withScope(async (scope) => {
    const job = await openJob(solver, scope, request);
    const searched = await search(job);
    return { searched, transform: transformOf(job, layoutOf(job, searched), searched) };
  });
}

async function openJob(
  solver: Solver & { hessians?: Hessians },
  scope: Scope,
  request: SolveRequest,
): Promise<Job> {
  const { engine, signal, hessians } = solver;
  const { weights, statistics, drift } = request;
  const factorIn = (temporary: Scope): Promise<Matrix> =>
    hessians?.keepsAll ? hessians.driftFactor(signal) : driftFactor(solver, temporary, statistics!);
  const own = await openRows(engine, scope, weights);
  const rows = drift ? await correctedRows(solver, scope, own, factorIn, drift) : own;
  return { ...request, engine, signal, rows };
}

async function search(job: Job): Promise<SearchResult> {
  const { rows, settings, statistics, weighted } = job;
  const { smoothing, alpha } = settings.transforms;
  if (!statistics) return {};
  if (smoothing === 'migration') {
    const uncalibrated = { ...job, statistics: undefined, hessians: undefined, fisher: undefined };
    const trial = async (scope: Scope, factors: Float32Array): Promise<PackedLayer> =>
      (await packLayer(uncalibrated, scope, { smoothing: factors })).packed;
    return { smoothing: await migrate(job, rows, alpha, statistics, trial) };
  }
  return searchesWeights(settings) || searchesActivations(settings)
    ? searchJointly(job, rows, settings, statistics, weighted)
    : {};
}

function layoutOf({ rows, settings, statistics }: Job, searched: SearchResult): PackedLayout {
  const layout = layoutFor(settings, rows, searched)!;
  const { correction } = settings.afterwards;
  layout.smoothing &&= (statistics ?? searched.smoothing) !== undefined;
  if (!statistics && layout.activations === 'static') layout.activations = 'per-token';
  if (statistics && correction !== 'none') layout.correction = correction;
  return layout;
}

/** With the smoothing factors as they will be stored. */
function transformOf(
  { settings, statistics, seed }: Job,
  layout: PackedLayout,
  searched: SearchResult,
): InputTransform {
  const { inputs: width, activationGrid: grid = 'int8', hadamard, hadamardOrder } = layout;
  const transform = { width, hadamard, hadamardOrder, seed };
  if (!layout.smoothing) return transform;
  const factors =
    searched.smoothing ?? smoothingFactors(settings.transforms, statistics!, { grid, ratio: 1 })!;
  return { ...transform, smoothing: roundToBfloats(factors) };
}

async function staticScale(
  { engine, settings, statistics, distribution }: Job,
  { activationGrid: grid = 'int8' }: PackedLayout,
  { smoothing, hadamard }: InputTransform,
): Promise<number> {
  const [{ rule }, { clipping }] = [settings.activations, settings.scales];
  if (rule !== 'min-max' && rule !== 'output-error') {
    const fitting = { rule, levels: gridLevels(grid), zeroRule: 'fixed', clipping } as const;
    return (await fitDistribution(engine, fitting, distribution!)).scale;
  }
  const magnitudes = hadamard
    ? distribution!.values.map(Math.abs)
    : statistics!.largest.map((magnitude, channel) => magnitude / (smoothing?.[channel] ?? 1));
  return magnitudes.reduce((a, b) => Math.max(a, b)) / scalarGrid(grid).largest;
}

async function packLayer(job: Job, scope: Scope, searched: SearchResult): Promise<SolveResult> {
  const { engine, rows, settings, statistics, hessians, seed, signal } = job;
  const layout = layoutOf(job, searched);
  const transform = transformOf(job, layout, searched);
  const packed = allocateLayer(scope, layout, seed);
  const { parts } = packed;
  if (parts.smoothing) writeBfloats(parts.smoothing, transform.smoothing!);
  if (parts.input_scale) {
    const scale = Math.max(searched.inputScale ?? (await staticScale(job, layout, transform)), 1e-30);
    parts.input_scale.write(Float32Array.of(settings.scales.powerOfTwo ? powerOfTwoFrom(scale) : scale));
  }

  const format = FORMATS[layout.format];
  const units = format.solvingUnits?.(layout) ?? { groupSize: layout.groupSize, dimensions: 1 };
  const hessian = format.readsHessian(settings) ? await hessians?.hessian(transform) : undefined;
  const { warning, ...feedback }: Feedback & { warning?: string } =
    hessians && settings.rounding.method === 'error-feedback'
      ? await hessians.feedback(transform, settings.rounding, units, signal)
      : { ordering: orderFor(units, 'natural', new Float32Array(rows.inputs)) };
  const solve = (some: FloatRows, into: PackedLayer): Promise<void> =>
    withScope((temporary) => {
      const pieces = new WeightPieces(job, temporary, some, 0, format.solvesRowsApart ? engine.threads : 1);
      const ofWeights = uploadTransform(temporary, transform, 'weights');
      const problem: WeightProblem = {
        engine,
        pieces: (factor) => pieces.all(ofWeights, factor),
        shape: into.layout,
        stored: format.parts(into.layout),
        parts: into.parts,
        settings,
        seed,
        rotated: layout.hadamard,
        hessian,
        feedback,
        shrinks: searched.shrinks,
        signal,
      };
      return format.solve(problem, scope);
    });
  await (job.fisher ? solveTwoSided(job, rows, job.fisher, packed, solve) : solve(rows, packed));
  if (layout.correction) await correctLayer(job, rows, packed, statistics!.sample!);
  return { packed, warnings: warning ? [warning] : [] };
}
