// How much each layer's rounding costs the whole model, from one pass forward and one back.
//
// Let g be the gradient of the loss for tokens drawn from the model's own distribution. An error d in a layer's outputs
// then moves that distribution by a KL divergence of E[(g . d)^2] / 2, to second order. The errors of two output channels
// are unrelated, so the square is taken for each channel and window: thousands of samples where g . d would be one.
// Within a window errors do add up, as that of a layer's mean input does.
//
// An encoder's g is a random direction for its mean output, which gives the squared error of that mean.
import { LowbitError } from '../errors.js';
import type { PackedLayer } from '../formats/packed-layer.js';
import type { OpenedModel } from '../models/open.js';
import type { Engine } from '../native/engine.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import { mostOf, sumOf } from '../numbers.js';
import type { JobOptions } from '../progress.js';
import { Random } from '../random.js';
import { batchOf, groupWindows } from '../runtime/batch.js';
import { type Layer, wholeGraph } from '../runtime/graph.js';
import { loadParameters } from '../runtime/parameters.js';
import { samplerFor } from '../runtime/sampling.js';
import { ownLayers, type Stage, stagesOf } from '../runtime/stage.js';
import { spreadWindows } from './calibration-text.js';
import { HiddenStates } from './hidden-states.js';
import { errorsAt, type OutputErrors } from './layer-errors.js';
import { type Loss, OutputGradients, PASS_TOKENS } from './output-gradients.js';
import type { LayerSettings } from './recipe-schema.js';
import type { SavedProgress } from './saved-progress.js';
import type { SolveContext } from './solve-layer.js';
import { solveStage } from './stage-solver.js';

export interface SensitivityJob extends SolveContext, JobOptions {
  model: OpenedModel;
  /** Ways to round the layers for the measurement. Each has all the layers of a stage, or none. */
  probes: readonly ReadonlyMap<string, LayerSettings>[];
  windows: readonly Int32Array[];
  saved: Pick<SavedProgress, 'sensitivities'>;
}

export const PASSES = 2;

const FEWEST_CALIBRATION_TOKENS = 8192;

/** Fewer than the final model gets, but enough for the widest Hessian. */
export function probeTokens(layers: readonly Layer[]): number {
  return Math.max(FEWEST_CALIBRATION_TOKENS, 2 * mostOf(layers, ({ inputs }) => inputs));
}

function drawnTokenLoss(engine: Engine, windows: readonly Int32Array[], random: Random): Loss {
  const batch = batchOf(windows);
  const samplers = Array.from(batch.tokens, () => samplerFor({ temperature: 1, seed: random.word() })([], 0));
  const differentiate = async (logits: Matrix): Promise<unknown> => {
    const targets = Int32Array.from(await engine.run('sample', { logits, samplers }));
    if (targets.includes(-1))
      throw new LowbitError('NOT_FINITE', 'The tensor "logits" holds NaN or infinity.');
    return engine.run('lossGradient', { logits, targets, scale: 1 });
  };
  return { batch, differentiate };
}

function randomDirectionLoss(_: Engine, windows: readonly Int32Array[], random: Random): Loss {
  const seed = random.word();
  const differentiate = async (output: Matrix): Promise<void> => {
    const signs = new Random(seed);
    let row = 0;
    for (const { length } of windows) {
      const direction = Float32Array.from(
        { length: output.columns },
        () => (signs.word() & 1 ? 1 : -1) / length,
      );
      for (let token = 0; token < length; token++) output.rowRange(row++, 1).write(direction);
    }
  };
  return { batch: batchOf(windows), differentiate };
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
  pass: OutputGradients,
  packed: ReadonlyMap<string, PackedLayer>,
  costs: Record<string, number>,
): Promise<void> {
  const { engine } = job;
  const { batch } = pass.loss;
  const nodes = stage.graph.nodes.flatMap((node) =>
    'layer' in node && packed.has(node.layer.name) ? [node] : [],
  );
  return withScope(async (scope) => {
    if (nodes.length === 0) return;
    const { pass: values, gradients } = await pass.backward(scope, stage);
    for (const node of nodes) {
      const { name } = node.layer;
      await withScope(async (own) => {
        for await (const errors of errorsAt(job, own, node, packed.get(name)!, values, batch))
          costs[name] =
            (costs[name] ?? 0) + (await costOf(engine, own, errors, gradients.get(node)!, batch.lengths));
      });
    }
  });
}

/** The windows for the gradients, by pass, and others to calibrate on: error feedback flatters the text that it has seen. */
function divide({ windows, model }: SensitivityJob): { passes: Int32Array[][]; calibration: Int32Array[] } {
  const judged = new Set(spreadWindows(windows, PASSES * PASS_TOKENS));
  const others = windows.filter((window) => !judged.has(window));
  const passes = groupWindows(
    [...judged].map((whole) => whole.subarray(0, PASS_TOKENS)),
    PASS_TOKENS,
  );
  const tokens = probeTokens(wholeGraph(model.architecture).graph.layers());
  return { passes, calibration: spreadWindows(others.length >= judged.size ? others : windows, tokens) };
}

/** For each probe, by layer: what rounding it alone costs a token. For a decoder that is a KL divergence, in nats. */
export function measureSensitivities(job: SensitivityJob): Promise<Map<string, number>[]> {
  const { engine, model, probes, saved, signal, onProgress } = job;
  const stages = stagesOf(model.architecture);
  const { passes: judged, calibration } = divide(job);
  const tokens = sumOf(judged.flat(), ({ length }) => length);
  const report = (done: number): void =>
    onProgress?.({ stage: 'measure', done, total: stages.length + judged.length });
  return withScope(async (scope) => {
    const random = new Random(job.seed, 4);
    const lossOf = model.architecture.kind === 'decoder' ? drawnTokenLoss : randomDirectionLoss;
    const passes: OutputGradients[] = [];
    for (const windows of judged) {
      report(passes.length);
      passes.push(await OutputGradients.measure(job, scope, stages, lossOf(engine, windows, random)));
    }
    const states = new HiddenStates(engine, scope, calibration, model.architecture.width, signal);
    const measure = (
      stage: Stage,
      settings: ReadonlyMap<string, LayerSettings>,
    ): Promise<Record<string, number>> =>
      withScope(async (own) => {
        const packed = await solveStage(
          { ...job, settings, states, warn: () => {}, onEffort: () => {} },
          own,
          stage,
        );
        const costs: Record<string, number> = {};
        // A tied head is also looked up in the first stage.
        for (const user of new Set([stages[0]!, stage]))
          for (const pass of passes) await addCosts(job, user, pass, packed, costs);
        const [faulty] = Object.keys(costs).filter((name) => !Number.isFinite(costs[name]));
        if (faulty) throw new LowbitError('NOT_FINITE', `The gradient at "${faulty}" holds NaN or infinity.`);
        return costs;
      });
    const found = probes.map(() => new Map<string, number>());
    for (const [index, stage] of stages.entries()) {
      for (const [probe, settings] of probes.entries()) {
        if (!ownLayers(stage).some(({ name }) => settings.has(name))) continue;
        const costs = await saved.sensitivities(index, probe, () => measure(stage, settings));
        for (const [name, cost] of Object.entries(costs)) found[probe]!.set(name, cost / tokens);
      }
      if (stage !== stages.at(-1))
        await withScope(async (own) =>
          states.advance(stage, await loadParameters(engine, own, model, stage.graph, { signal })),
        );
      report(judged.length + index + 1);
    }
    return found;
  });
}
