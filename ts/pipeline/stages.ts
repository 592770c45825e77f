// The loop over the embedding, each decoder layer and the head. Only one stage's weights and statistics are in memory at a time.
import type { HiddenStates } from '../calibration/hidden-states.js';
import type { KeptInputs } from '../calibration/kept-inputs.js';
import { OutputFishers } from '../calibration/output-fishers.js';
import { nextTokenLoss, OutputGradients, PASS_TOKENS } from '../calibration/output-gradients.js';
import { someWindows } from '../calibration/text.js';
import type { JobOptions } from '../common/progress.js';
import type { Encoding, PackedLayer } from '../formats/packed-layer.js';
import type { CheckpointWriter } from '../io/checkpoint-writer.js';
import { type Scope, withScope } from '../native/memory.js';
import { isTwoSided, needsHiddenStates, usesFisher } from '../recipes/needs.js';
import type { ResolvedRecipe } from '../recipes/presets.js';
import type { LayerSettings } from '../recipes/schema.js';
import { type Layer, prunedGraph } from '../runtime/graph.js';
import { layersInMemory, loadParameters, loadStage } from '../runtime/parameters.js';
import { ownLayers, partsOf, type Stage, stagesOf } from '../runtime/stage.js';
import { type Checkpointed, readPackedLayer } from '../runtime/tensors.js';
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

class StageRunner {
  readonly encodings: Record<string, Encoding> = {};
  readonly attention: StageResult['attention'] = {};
  readonly #stepwise: boolean;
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
    this.#progress = new StageProgress(
      job,
      stages,
      stages.filter((_, index) => !job.saved.stage(index)),
    );
    this.#lastToCalibrate = stages.findLastIndex(
      (stage, index) => !job.saved.stage(index) && needsHiddenStates(job.recipe, job.settings, stage.graph),
    );
  }

  run(stage: Stage, index: number): Promise<void> {
    return withScope(async (scope) => {
      const { floatStates, kept } = this.job;
      const saved = this.job.saved.stage(index);
      const home = kept?.scope ?? scope;
      const packed = saved ? await this.#restore(home, stage, saved) : new Map<string, PackedLayer>();
      const found: Omit<StageResult, 'layers'> = { attention: {}, warnings: [] };
      const parts = floatStates || this.#stepwise ? partsOf(stage) : [stage];
      const fishers = saved
        ? undefined
        : await this.fishers?.of(scope, stage, twoSidedLayers(this.job, stage));
      for (const part of parts) {
        const endsStage = part === parts.at(-1);
        // The float model goes first, since a part is corrected toward its output.
        if (index <= this.#lastToCalibrate && stage !== this.stages.at(-1))
          await this.#advance(floatStates, part);
        if (!saved) {
          for (const [name, layer] of await this.#solve(home, stage, part, found.warnings, fishers))
            packed.set(name, layer);
          Object.assign(found.attention, await this.#searchAttention(part));
          if (endsStage) await this.#write(stage, index, packed, found);
        }
        if (index < this.#lastToCalibrate || (index === this.#lastToCalibrate && !endsStage))
          await this.#advance(this.job.states, part, {
            packed,
            attention: { ...this.attention, ...found.attention },
          });
      }
      for (const [name, layer] of packed) kept?.layers.set(name, layer);
      this.#progress.endStage(stage);
    });
  }

  /** In sequence, the next layers calibrate on what these compute once they are quantized, as in GPTQ. */
  #advance(
    states: HiddenStates | undefined,
    part: Stage,
    solved?: { packed: Map<string, PackedLayer>; attention: StageResult['attention'] },
  ): Promise<void> {
    const { engine, model, recipe, keptInputs, signal } = this.job;
    const quantized = solved &&
      recipe.calibration.mode !== 'parallel' && {
        source: layersInMemory(solved.packed),
        attention: solved.attention,
      };
    return withScope(async (scope) =>
      states?.advance(
        part,
        await loadStage(engine, scope, model, part.graph, { ...quantized, signal }),
        solved && keptInputs?.take(),
      ),
    );
  }

  #solve(
    home: Scope,
    stage: Stage,
    part: Stage,
    warnings: string[],
    fishers: StageProblem['fishers'],
  ): Promise<Map<string, PackedLayer>> {
    const problem: StageProblem = {
      ...this.job,
      fishers,
      // Behind rounded queries and keys, the output projection would fit their noise.
      oneByOne: this.#stepwise && part.graph.attentionNames().length === 0,
      warn: (message) => warnings.push(message),
      weighted: (floats) => this.gradients!.samples(floats, stage),
      onEffort: (work, effort) => this.#progress.add(work, effort),
    };
    return solveStage(problem, home, part);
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
    const { encodings: layers, attention } = runner;
    return job.recipe.attention.format === 'float' ? { layers } : { layers, attention };
  });
}
