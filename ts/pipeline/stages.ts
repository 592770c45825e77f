// The loop over the embedding, each decoder layer and the head. Without workers, only one stage's weights and statistics are in memory at a time.
import type { HiddenStates } from '../calibration/hidden-states.js';
import type { KeptInputs } from '../calibration/kept-inputs.js';
import { OutputFishers } from '../calibration/output-fishers.js';
import { nextTokenLoss, OutputGradients, PASS_TOKENS } from '../calibration/output-gradients.js';
import { someWindows } from '../calibration/text.js';
import type { JobOptions } from '../common/progress.js';
import type { Encoding, PackedLayer } from '../formats/packed-layer.js';
import type { CheckpointWriter } from '../io/checkpoint-writer.js';
import { Scope, withScope } from '../native/memory.js';
import { isTwoSided, needsHiddenStates, usesFisher } from '../recipes/needs.js';
import type { ResolvedRecipe } from '../recipes/presets.js';
import type { LayerSettings } from '../recipes/schema.js';
import { type Layer, prunedGraph } from '../runtime/graph.js';
import { layersInMemory, loadParameters, loadStage } from '../runtime/parameters.js';
import { ownLayers, partsOf, type Stage, stagesOf } from '../runtime/stage.js';
import { type Checkpointed, readPackedLayer } from '../runtime/tensors.js';
import type { PassHelp } from '../solve/pool.js';
import type { SolveContext } from '../solve/context.js';
import { searchAttention } from './attention-search.js';
import type { SavedProgress, SavedStage, StageResult } from './saved-progress.js';
import { StageProgress } from './stage-progress.js';
import { solveStage, type StageProblem } from './stage-solver.js';
import { type Encodings, writeStage } from './stage-writer.js';

export interface StageJob extends SolveContext, JobOptions {
  model: Checkpointed;
  recipe: ResolvedRecipe;
  settings: ReadonlyMap<string, LayerSettings>;
  writer: CheckpointWriter;
  saved: SavedProgress;
  windows: readonly Int32Array[];
  /** Absent when no layer needs calibration. */
  states?: HiddenStates;
  /** The float model's, if layers are corrected toward it. */
  floatStates?: HiddenStates;
  keptInputs?: KeptInputs;
  /** Where to keep every packed layer, for a search that needs them all. */
  kept?: { scope: Scope; layers: Map<string, PackedLayer> };
}

function twoSidedLayers({ settings }: StageJob, stage: Stage): Layer[] {
  return ownLayers(stage).filter(({ name }) => isTwoSided(settings.get(name)!));
}

/** Each keeps its statistics in memory. */
const MOST_STAGES_OUT = 3;

class StageRunner {
  readonly encodings: Record<string, Encoding> = {};
  readonly attention: StageResult['attention'] = {};
  readonly #stepwise: boolean;
  readonly #parts: Stage[][];
  /** Whether calibration goes on to the next stages without the workers' results. */
  readonly #runsAhead: boolean;
  /** Stages that are not written yet. */
  readonly #out: Promise<void>[] = [];
  #floatsPast: Stage | undefined;
  readonly #progress: StageProgress;
  /** No stage after it needs the hidden states. */
  readonly #lastToCalibrate: number;

  constructor(
    private readonly job: StageJob,
    private readonly stages: readonly Stage[],
    private readonly gradients?: OutputGradients,
    private readonly fishers?: OutputFishers,
  ) {
    this.#stepwise = job.recipe.calibration.mode === 'stepwise';
    this.#parts = stages.map((stage) => (job.floatStates || this.#stepwise ? partsOf(stage) : [stage]));
    this.#runsAhead = !!job.pool && (!job.states || job.recipe.calibration.mode === 'parallel');
    this.#progress = new StageProgress(
      job,
      stages,
      stages.filter((_, index) => !job.saved.stage(index)),
    );
    this.#lastToCalibrate = stages.findLastIndex(
      (stage, index) => !job.saved.stage(index) && needsHiddenStates(job.recipe, job.settings, stage.graph),
    );
  }

  /** With a pool, it may return while the stage's last solves are still out. `finish` waits for those. */
  async run(stage: Stage, index: number): Promise<void> {
    const scope = new Scope();
    try {
      const end = await this.#start(scope, stage, index);
      // Stages are written in order.
      const ending = (this.#out.at(-1) ?? Promise.resolve()).then(end).finally(() => scope.release());
      ending.catch(() => {});
      this.#out.push(ending);
    } catch (error) {
      scope.release();
      throw error;
    }
    if (this.#out.length > (this.#runsAhead ? MOST_STAGES_OUT - 1 : 0)) await this.#out.shift();
  }

  async finish(): Promise<void> {
    await this.#out.at(-1);
  }

  /** Takes the states past the stage. Returns what is left to do. */
  async #start(scope: Scope, stage: Stage, index: number): Promise<() => Promise<void>> {
    const { kept, pool } = this.job;
    const saved = this.job.saved.stage(index);
    const home = kept?.scope ?? scope;
    const packed = saved ? await this.#restore(home, stage, saved) : new Map<string, PackedLayer>();
    const found: Omit<StageResult, 'layers'> = { attention: {}, warnings: [] };
    const parts = this.#parts[index]!;
    const fishers = saved ? undefined : await this.fishers?.of(scope, stage, twoSidedLayers(this.job, stage));
    const solves: Promise<void>[] = [];
    for (const [at, part] of parts.entries()) {
      const endsStage = part === parts.at(-1);
      // The float model goes first, since a part is corrected toward its output.
      await this.#advanceFloats(index, at);
      if (!saved) {
        const { gathered, solved } = this.#solve(home, stage, part, found.warnings, fishers);
        solves.push(solved.then((layers) => layers.forEach((layer, name) => packed.set(name, layer))));
        solves.at(-1)!.catch(() => {});
        await gathered;
        if (pool) await this.#advanceFloats(endsStage ? index + 1 : index, endsStage ? 0 : at + 1);
        if (!this.#runsAhead) await solves.at(-1);
        Object.assign(found.attention, await this.#searchAttention(part));
        if (endsStage && !this.#runsAhead) await this.#write(stage, index, packed, found);
      }
      if (index < this.#lastToCalibrate || (index === this.#lastToCalibrate && !endsStage))
        await this.#advance(this.job.states, part, {
          packed,
          attention: { ...this.attention, ...found.attention },
        });
    }
    return async () => {
      await Promise.all(solves);
      if (!saved && this.#runsAhead) await this.#write(stage, index, packed, found);
      for (const [name, layer] of packed) kept?.layers.set(name, layer);
      this.#progress.endStage(stage);
    };
  }

  /** Through a part, unless they are past it. */
  async #advanceFloats(index: number, at: number): Promise<void> {
    const part = this.#parts[index]?.[at];
    if (
      !part ||
      part === this.#floatsPast ||
      index > this.#lastToCalibrate ||
      index === this.stages.length - 1
    )
      return;
    this.#floatsPast = part;
    await this.#advance(this.job.floatStates, part);
  }

  /** In sequence, the next layers calibrate on what these compute once they are quantized, as in GPTQ. */
  async #advance(
    states: HiddenStates | undefined,
    part: Stage,
    solved?: { packed: Map<string, PackedLayer>; attention: StageResult['attention'] },
  ): Promise<void> {
    if (!states) return;
    const { engine, model, recipe, keptInputs, pool, signal } = this.job;
    const quantized = recipe.calibration.mode === 'parallel' ? undefined : solved;
    const known = solved && keptInputs?.take();
    const advance = (help?: PassHelp): Promise<void> =>
      withScope(async (scope) => {
        if (help?.observed) return states.replace(help.observed);
        const settings = quantized && {
          source: layersInMemory(quantized.packed),
          attention: quantized.attention,
        };
        await states.advance(
          part,
          await loadStage(engine, scope, model, part.graph, { ...settings, signal }),
          known,
        );
      });
    const pass = {
      model,
      stage: part,
      values: [part.output],
      packed: new Map(),
      ...quantized,
      batches: states.inWindows,
    };
    await (pool?.sharePass(engine, pass, advance) ?? advance());
  }

  #solve(
    home: Scope,
    stage: Stage,
    part: Stage,
    warnings: string[],
    fishers: StageProblem['fishers'],
  ): { gathered: Promise<unknown>; solved: Promise<Map<string, PackedLayer>> } {
    let onGathered = (): void => {};
    const early = new Promise<void>((resolve) => (onGathered = resolve));
    const problem: StageProblem = {
      ...this.job,
      onGathered,
      fishers,
      // Behind rounded queries and keys, the output projection would fit their noise.
      oneByOne: this.#stepwise && part.graph.attentionNames().length === 0,
      warn: (message) => warnings.push(message),
      weighted: (floats) => this.gradients!.samples(floats, stage),
      onEffort: (work, effort) => this.#progress.add(work, effort),
    };
    const solved = solveStage(problem, home, part);
    return { gathered: Promise.race([early, solved]), solved };
  }

  async #write(
    stage: Stage,
    index: number,
    packed: Map<string, PackedLayer>,
    found: Omit<StageResult, 'layers'>,
  ): Promise<void> {
    const result = { layers: await writeStage(this.job, stage, index, packed), ...found };
    await this.job.saved.saveStage(index, result);
    this.#take(result);
  }

  async #restore(scope: Scope, stage: Stage, saved: SavedStage): Promise<Map<string, PackedLayer>> {
    const packed = new Map<string, PackedLayer>();
    for (const layer of ownLayers(stage)) {
      this.job.signal?.throwIfAborted();
      const { name, outputs, inputs } = layer;
      const layout = saved.layers[name] && { ...saved.layers[name], outputs, inputs };
      if (layout) packed.set(name, await readPackedLayer(scope, saved.shard, layer, layout, this.job.seed));
    }
    this.#take(saved);
    return packed;
  }

  #take({ layers, attention, warnings }: StageResult): void {
    Object.assign(this.encodings, layers);
    Object.assign(this.attention, attention);
    for (const warning of warnings) this.job.warn(warning);
  }

  async #searchAttention(stage: Stage): Promise<StageResult['attention']> {
    const { engine, model, recipe, states, signal } = this.job;
    const found: StageResult['attention'] = {};
    for (const node of stage.graph.nodes) {
      if (node.kind !== 'attention' || recipe.attention.format === 'float') continue;
      found[node.name] = await withScope(async (scope) => {
        const parameters = await loadParameters(
          engine,
          scope,
          model,
          prunedGraph(stage.graph, node.operands),
          { signal },
        );
        return searchAttention({ engine, states: states!, stage, parameters, node }, recipe.attention);
      });
    }
    return found;
  }
}

/** Writes a shard for each stage, and returns how each packed layer is encoded. */
export function quantizeStages(job: StageJob): Promise<Encodings> {
  return withScope(async (scope) => {
    const stages = stagesOf(job.model.architecture);
    const weighs = [...job.settings.values()].some(usesFisher);
    const loss = weighs ? nextTokenLoss(job.engine, someWindows(job.windows, PASS_TOKENS)) : undefined;
    const twoSided = stages.some(
      (stage, index) => !job.saved.stage(index) && twoSidedLayers(job, stage).length > 0,
    );
    const runner = new StageRunner(
      job,
      stages,
      loss && (await OutputGradients.measure(job, scope, stages, loss)),
      twoSided ? await OutputFishers.measure(job, scope, stages) : undefined,
    );
    for (const [index, stage] of stages.entries()) await runner.run(stage, index);
    await runner.finish();
    const { encodings: layers, attention } = runner;
    return job.recipe.attention.format === 'float' ? { layers } : { layers, attention };
  });
}
