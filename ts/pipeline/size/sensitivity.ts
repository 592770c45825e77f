// How much each layer's rounding costs the whole model, from one pass forward and one back.
//
// With the gradients g of calibration/fisher-loss.ts, an error d in a layer's outputs costs E[(g . d)^2] / 2. The errors of
// two output channels are unrelated, so the square is taken for each channel and window: thousands of samples where g . d
// would be one. Within a window errors do add up, as that of a layer's mean input does.
import { fisherLoss, inPasses } from '../../calibration/fisher-loss.js';
import { HiddenStates } from '../../calibration/hidden-states.js';
import { OutputGradients, PASS_TOKENS } from '../../calibration/output-gradients.js';
import { spreadWindows } from '../../calibration/text.js';
import { notFinite } from '../../common/errors.js';
import { mostOf, sumOf } from '../../common/numbers.js';
import type { JobOptions } from '../../common/progress.js';
import { Random } from '../../common/random.js';
import type { PackedLayer } from '../../formats/packed-layer.js';
import type { OpenedModel } from '../../models/open.js';
import type { Engine } from '../../native/engine.js';
import { type Matrix, type Scope, withScope } from '../../native/memory.js';
import type { LayerSettings } from '../../recipes/schema.js';
import { type Layer, wholeGraph } from '../../runtime/graph.js';
import { loadStage } from '../../runtime/parameters.js';
import { ownLayers, type Stage, stagesOf } from '../../runtime/stage.js';
import type { SolveContext } from '../../solve/context.js';
import type { OutputErrors } from '../../solve/product-errors.js';
import type { Findings, StageCosts } from '../findings.js';
import { solveStage } from '../stage-solver.js';
import { errorsAt } from './layer-errors.js';

export interface SensitivityJob extends SolveContext, JobOptions {
  model: OpenedModel;
  /** Ways to round the layers for the measurement. Each has all the layers of a stage, or none. */
  probes: readonly ReadonlyMap<string, LayerSettings>[];
  windows: readonly Int32Array[];
  findings: Pick<Findings, 'costs' | 'saveCosts'>;
}

export const PASSES = 2;

const FEWEST_CALIBRATION_TOKENS = 8192;

/** Fewer than the final model gets, but enough for the widest Hessian. */
export function probeTokens(layers: readonly Layer[]): number {
  return Math.max(
    FEWEST_CALIBRATION_TOKENS,
    mostOf(layers, ({ inputs }) => inputs),
  );
}

async function costOf(
  engine: Engine,
  scope: Scope,
  { first, errors }: OutputErrors,
  gradient: Matrix,
  lengths: Int32Array,
): Promise<number> {
  const dots = scope.matrix(lengths.length, errors.columns);
  const own = gradient.columnRange(first, errors.columns);
  let row = 0;
  await engine.runAll((submit) =>
    lengths.forEach((length, window) => {
      submit('columnDots', {
        x: errors.rowRange(row, length),
        y: own.rowRange(row, length),
        dots: dots.rowRange(window, 1),
      });
      row += length;
    }),
  );
  return dots.read().reduce((sum, dot) => sum + dot * dot, 0) / 2;
}

/** Adds the cost of each use that a stage makes of the packed layers. */
function addCosts(
  job: SensitivityJob,
  stage: Stage,
  measured: OutputGradients,
  packed: ReadonlyMap<string, PackedLayer>,
  costs: Record<string, number>,
): Promise<void> {
  const { engine } = job;
  return withScope(async (scope) => {
    if (!stage.graph.layers().some(({ name }) => packed.has(name))) return;
    const { pass: ofStage, gradients } = await measured.backward(scope, stage);
    for (const { node, pass } of ofStage.layerUses()) {
      const { name } = node.layer;
      if (!packed.has(name)) continue;
      await withScope(async (own) => {
        for await (const errors of errorsAt(job, own, node, packed.get(name)!, pass))
          costs[name] =
            (costs[name] ?? 0) +
            (await costOf(engine, own, errors, gradients.get(node)!, pass.batch.lengths));
      });
    }
  });
}

/** The windows for the gradients, by pass, and others to calibrate on: error feedback flatters the text that it has seen. */
interface Division {
  passes: Int32Array[][];
  calibration: Int32Array[];
}

function divide({ windows, model }: SensitivityJob): Division {
  const judged = new Set(spreadWindows(windows, PASSES * PASS_TOKENS));
  const others = windows.filter((window) => !judged.has(window));
  const passes = inPasses(judged);
  const tokens = probeTokens(wholeGraph(model.architecture).graph.layers());
  return { passes, calibration: spreadWindows(others.length >= judged.size ? others : windows, tokens) };
}

function measureStage(
  job: SensitivityJob,
  states: HiddenStates,
  passes: readonly OutputGradients[],
  [embedding, stage]: [Stage, Stage],
  settings: ReadonlyMap<string, LayerSettings>,
): Promise<Record<string, number>> {
  return withScope(async (scope) => {
    const costs: Record<string, number> = {};
    if (!ownLayers(stage).some(({ name }) => settings.has(name))) return costs;
    const problem = { ...job, settings, states, warn: () => {}, onEffort: () => {} };
    const packed = await solveStage(problem, scope, stage);
    // A tied head is also looked up in the first stage.
    for (const user of new Set([embedding, stage]))
      for (const pass of passes) await addCosts(job, user, pass, packed, costs);
    const faulty = Object.keys(costs).find((name) => !Number.isFinite(costs[name]));
    if (faulty) throw notFinite(`The gradient at "${faulty}"`);
    return costs;
  });
}

/** Fills the gaps in `costs`, which has a place for each stage. */
function measureMissing(
  job: SensitivityJob,
  { passes: judged, calibration }: Division,
  costs: (StageCosts | undefined)[],
): Promise<void> {
  const { engine, model, probes, findings, signal, onProgress } = job;
  const stages = stagesOf(model.architecture);
  const report = (done: number): void =>
    onProgress?.({ stage: 'measure', done, total: stages.length + judged.length });
  return withScope(async (scope) => {
    const random = new Random(job.seed, 4);
    const passes: OutputGradients[] = [];
    for (const windows of judged) {
      report(passes.length);
      passes.push(
        await OutputGradients.measure(
          job,
          scope,
          stages,
          fisherLoss(engine, model.architecture, windows, random),
        ),
      );
    }
    const states = new HiddenStates(engine, scope, calibration, model.architecture.width, signal);
    for (const [index, stage] of stages.entries()) {
      if (!costs[index]) {
        const found: StageCosts = [];
        for (const settings of probes)
          found.push(await measureStage(job, states, passes, [stages[0]!, stage], settings));
        await findings.saveCosts(index, found);
        costs[index] = found;
      }
      if (costs.includes(undefined))
        await withScope(async (own) =>
          states.advance(stage, await loadStage(engine, own, model, stage.graph, { signal })),
        );
      report(judged.length + index + 1);
    }
  });
}

/** For each probe, by layer: what rounding it alone costs a token. For a decoder that is a KL divergence, in nats. */
export async function measureSensitivities(job: SensitivityJob): Promise<Map<string, number>[]> {
  const division = divide(job);
  const costs = stagesOf(job.model.architecture).map((_, index) => job.findings.costs(index));
  if (costs.includes(undefined)) await measureMissing(job, division, costs);
  const tokens = sumOf(division.passes.flat(), ({ length }) => length);
  return job.probes.map((_, probe) => {
    const byLayer = costs.flatMap((ofStage) => Object.entries(ofStage![probe]!));
    return new Map(byLayer.map(([name, cost]) => [name, cost / tokens]));
  });
}
