// The block-by-block loop. Only one stage's weights and statistics are in memory at a time.
import type { Encoding, PackedLayer } from '../formats/packed-layer.js';
import type { CheckpointWriter } from '../io/checkpoint-writer.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import type { JobOptions } from '../progress.js';
import { type Architecture, type Layer, prunedGraph, type Value } from '../runtime/graph.js';
import { layersInMemory, loadParameters } from '../runtime/parameters.js';
import { inputOf, ownLayers, type Stage, stagesOf } from '../runtime/stage.js';
import { type ModelFiles, readFloatRows, readPackedLayer } from '../runtime/tensors.js';
import { searchAttention } from './attention-search.js';
import { OutputGradients } from './fisher.js';
import type { HiddenStates } from './hidden-states.js';
import { InputStatistics } from './input-statistics.js';
import { needsCalibration, needsOf, usesFisher } from './needs.js';
import type { ResolvedRecipe } from './presets.js';
import type { LayerSettings } from './recipe-schema.js';
import type { SavedProgress, SavedStage, StageResult } from './saved-progress.js';
import { type SolveContext, solveLayer } from './solve-layer.js';
import { type Encodings, writeStage } from './stage-writer.js';

export interface StageJob extends SolveContext, JobOptions {
  model: ModelFiles & { architecture: Architecture };
  recipe: ResolvedRecipe;
  settings: ReadonlyMap<string, LayerSettings>;
  writer: CheckpointWriter;
  saved: SavedProgress;
  windows: readonly Int32Array[];
  /** Absent when no layer needs calibration. */
  states?: HiddenStates;
  /** Where to keep every packed layer, for a step that needs them all. */
  kept?: { scope: Scope; layers: Map<string, PackedLayer> };
}

class StageRunner {
  readonly encodings: Record<string, Encoding> = {};
  readonly attention: StageResult['attention'] = {};
  readonly #total: number;
  #done: number;
  /** No stage after it needs the hidden states. */
  readonly #lastToSolve: number;

  constructor(
    private readonly job: StageJob,
    stages: readonly Stage[],
    private readonly gradients?: OutputGradients,
  ) {
    const effortOf = (some: readonly Stage[]): number =>
      some
        .flatMap(ownLayers)
        .reduce((sum, layer) => sum + this.#effort(layer, 'gather') + this.#effort(layer, 'solve'), 0);
    this.#total = effortOf(stages);
    this.#done = effortOf(stages.filter((_, index) => job.saved.stage(index)));
    this.#lastToSolve = stages.findLastIndex((_, index) => !job.saved.stage(index));
    this.#report(0);
  }

  run(stage: Stage, index: number): Promise<void> {
    return withScope(async (scope) => {
      const { engine, model, recipe, states, kept, signal } = this.job;
      const saved = this.job.saved.stage(index);
      const home = kept?.scope ?? scope;
      const packed = await (saved ? this.#restore(home, stage, saved) : this.#make(home, stage, index));
      for (const [name, layer] of packed) kept?.layers.set(name, layer);
      if (!states || index >= this.#lastToSolve) return;
      // In sequence, the next stage calibrates on what this one computes once it is quantized, as in GPTQ.
      const source = layersInMemory(packed);
      const quantized = recipe.calibration.mode === 'sequential' && { source, attention: this.attention };
      await states.advance(
        stage,
        await loadParameters(engine, scope, model, stage.graph, { ...quantized, signal }),
      );
    });
  }

  async #make(scope: Scope, stage: Stage, index: number): Promise<Map<string, PackedLayer>> {
    const warnings: string[] = [];
    const packed = await this.#solve(scope, stage, (message) => warnings.push(message));
    const layers = await writeStage(this.job, stage, index, packed);
    const result = { layers, attention: await this.#searchAttention(stage), warnings };
    await this.job.saved.saveStage(index, result);
    this.#take(result);
    return packed;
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

  #settings(layer: Layer): LayerSettings {
    return this.job.settings.get(layer.name)!;
  }

  /** Roughly in proportion to time, for the estimate of what remains. */
  #effort(layer: Layer, phase: 'gather' | 'solve'): number {
    const passes =
      layer.role === 'block' && needsCalibration(this.#settings(layer)) ? this.job.states!.batches : 0;
    return layer.outputs * layer.inputs * (phase === 'solve' ? 4 : passes);
  }

  #report(effort: number): void {
    this.#done += effort;
    this.job.onProgress?.({ stage: 'quantize', done: this.#done, total: this.#total });
  }

  async #solve(scope: Scope, stage: Stage, warn: SolveContext['warn']): Promise<Map<string, PackedLayer>> {
    const { engine, model } = this.job;
    const layers = ownLayers(stage);
    const packed = new Map<string, PackedLayer>();
    const statistics = new Map<Value | undefined, InputStatistics>();
    await withScope(async (floats) => {
      try {
        await this.#gather(floats, stage, statistics);
        const weighs = layers.some((layer) => usesFisher(this.#settings(layer)));
        const samples = weighs ? await this.gradients!.samples(floats, stage) : undefined;
        for (const [index, layer] of layers.entries()) {
          const input = inputOf(stage, layer);
          const settings = this.#settings(layer);
          await withScope(async (temporary) => {
            if (settings.weights.format === 'float') return;
            const rows = await readFloatRows(engine, temporary, model.checkpoint, layer);
            const weighted = usesFisher(settings) ? samples!.get(layer.name) : undefined;
            packed.set(
              layer.name,
              await solveLayer({ ...this.job, warn }, scope, rows, settings, statistics.get(input), weighted),
            );
          });
          if (!layers.slice(index + 1).some((later) => inputOf(stage, later) === input))
            statistics.get(input)?.release();
          this.#report(this.#effort(layer, 'solve'));
        }
      } finally {
        for (const gathered of statistics.values()) gathered.release();
      }
    });
    return packed;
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

  /** Runs the stage in floats, and adds what each calibrated layer reads to `statistics`. */
  async #gather(
    scope: Scope,
    stage: Stage,
    statistics: Map<Value | undefined, InputStatistics>,
  ): Promise<void> {
    const { engine, model, states, signal } = this.job;
    const layers = ownLayers(stage).filter((layer) => needsCalibration(this.#settings(layer)));
    if (!states || layers.length === 0) return;
    const inputs = [...new Set(layers.map((layer) => inputOf(stage, layer)!))];
    const parameters = await loadParameters(engine, scope, model, prunedGraph(stage.graph, inputs), {
      signal,
    });
    for (const input of inputs) {
      const readers = layers.filter((layer) => inputOf(stage, layer) === input);
      const replay = async function* (): AsyncGenerator<Matrix> {
        for await (const [values] of states.observe(stage, parameters, [input])) yield values!;
      };
      const source = { name: readers[0]!.name, width: input.width, tokens: states.tokens, replay };
      const needs = needsOf(readers.map((layer) => this.#settings(layer)));
      statistics.set(input, new InputStatistics(engine, source, needs));
    }
    const effort = layers.reduce((sum, layer) => sum + this.#effort(layer, 'gather'), 0) / states.batches;
    for await (const observed of states.observe(stage, parameters, inputs)) {
      await Promise.all(inputs.map((input, index) => statistics.get(input)!.add(observed[index]!)));
      this.#report(effort);
    }
  }
}

/** Writes a shard for each stage, and returns how each packed layer is encoded. */
export function quantizeStages(job: StageJob): Promise<Encodings> {
  return withScope(async (scope) => {
    const stages = stagesOf(job.model.architecture);
    const weighs = [...job.settings.values()].some(usesFisher);
    const runner = new StageRunner(
      job,
      stages,
      weighs ? await OutputGradients.measure(job, scope, stages, job.windows) : undefined,
    );
    for (const [index, stage] of stages.entries()) await runner.run(stage, index);
    const { encodings: layers, attention } = runner;
    return job.recipe.attention.format === 'float' ? { layers } : { layers, attention };
  });
}
