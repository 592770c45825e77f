// The block-by-block loop. Only one stage's weights and statistics are in memory at a time.
import type { Manifest } from '../formats/manifest.js';
import { type Encoding, type PackedLayer, storedParts } from '../formats/packed-layer.js';
import type { CheckpointWriter, TensorSource } from '../io/checkpoint-writer.js';
import { type Bytes, type Matrix, type Scope, withScope } from '../native/memory.js';
import type { JobOptions } from '../progress.js';
import { type Architecture, type Layer, prunedGraph, type Value } from '../runtime/graph.js';
import { layersInMemory, loadParameters } from '../runtime/parameters.js';
import {
  checkFinite,
  layerTensors,
  type ModelFiles,
  readBytes,
  readFloatRows,
  vectorTensors,
} from '../runtime/tensors.js';
import { searchAttention } from './attention-search.js';
import { blockStage, embeddingStage, type HiddenStates, type Stage, stageOf } from './hidden-states.js';
import { InputStatistics } from './input-statistics.js';
import { needsCalibration, needsOf } from './needs.js';
import type { ResolvedRecipe } from './presets.js';
import type { LayerSettings } from './recipe-schema.js';
import { type SolveContext, solveLayer } from './solve-layer.js';

export interface StageJob extends SolveContext, JobOptions {
  model: ModelFiles & { architecture: Architecture };
  recipe: ResolvedRecipe;
  settings: ReadonlyMap<string, LayerSettings>;
  writer: CheckpointWriter;
  /** Absent when no layer needs calibration. */
  states?: HiddenStates;
  /** Where to keep every packed layer, for a step that needs them all. */
  kept?: { scope: Scope; layers: Map<string, PackedLayer> };
}

function stagesOf(architecture: Architecture): Stage[] {
  return [
    embeddingStage(architecture),
    ...Array.from({ length: architecture.blocks }, (_, index) => blockStage(architecture, index)),
    stageOf(architecture, (graph, input) => architecture.head(graph, input)),
  ];
}

/** A tied embedding is solved as the head, in the last stage. */
function ownLayers({ graph, input }: Stage): Layer[] {
  return graph.layers().filter((layer) => input || layer.role !== 'head');
}

function inputOf({ graph }: Stage, layer: Layer): Value | undefined {
  return graph.nodes.find((node) => node.kind === 'linear' && node.layer === layer)?.operands[0];
}

function tensorSource(
  info: { name: string; dtype: string; shape: readonly number[] },
  bytes: Bytes,
): TensorSource {
  return {
    name: info.name,
    dtype: info.dtype as TensorSource['dtype'],
    shape: info.shape,
    fill: (chunk, offset) => bytes.read(chunk, offset),
  };
}

class StageRunner {
  readonly encodings: Record<string, Encoding> = {};
  readonly attention: NonNullable<Manifest['attention']> = {};
  readonly #total: number;
  #done = 0;

  constructor(
    private readonly job: StageJob,
    stages: readonly Stage[],
  ) {
    this.#total = stages
      .flatMap(ownLayers)
      .reduce((sum, layer) => sum + this.#effort(layer, 'gather') + this.#effort(layer, 'solve'), 0);
    this.#report(0);
  }

  run(stage: Stage, isLast: boolean): Promise<void> {
    return withScope(async (scope) => {
      const packed = await this.#solve(this.job.kept?.scope ?? scope, stage);
      for (const [name, layer] of packed) this.job.kept?.layers.set(name, layer);
      await this.#write(stage, packed);
      const { engine, model, recipe, states, signal } = this.job;
      if (!states || isLast) return;
      await this.#searchAttention(stage);
      // In sequence, the next stage calibrates on what this one computes once it is quantized, as in GPTQ.
      const source = layersInMemory(packed);
      const quantized = recipe.calibration.mode === 'sequential' && { source, attention: this.attention };
      await states.advance(
        stage,
        await loadParameters(engine, scope, model, stage.graph, { ...quantized, signal }),
      );
    });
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

  async #solve(scope: Scope, stage: Stage): Promise<Map<string, PackedLayer>> {
    const { engine, model } = this.job;
    const layers = ownLayers(stage);
    const packed = new Map<string, PackedLayer>();
    const statistics = new Map<Value | undefined, InputStatistics>();
    await withScope(async (floats) => {
      try {
        await this.#gather(floats, stage, statistics);
        for (const [index, layer] of layers.entries()) {
          const input = inputOf(stage, layer);
          const settings = this.#settings(layer);
          await withScope(async (temporary) => {
            if (settings.weights.format === 'float') return;
            const rows = await readFloatRows(engine, temporary, model.checkpoint, layer);
            packed.set(layer.name, await solveLayer(this.job, scope, rows, settings, statistics.get(input)));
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

  async #searchAttention(stage: Stage): Promise<void> {
    const { engine, model, recipe, states, signal } = this.job;
    for (const node of stage.graph.nodes) {
      if (node.kind !== 'attention' || recipe.attention.format === 'float') continue;
      this.attention[node.name] = await withScope(async (scope) => {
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

  /** Whatever is not packed keeps the bytes it had. */
  #write(stage: Stage, packed: ReadonlyMap<string, PackedLayer>): Promise<void> {
    const { engine, model, writer } = this.job;
    return withScope(async (scope) => {
      const tensors: TensorSource[] = [];
      for (const [name, { layout, parts }] of packed) {
        const { outputs: _outputs, inputs: _inputs, ...encoding } = layout;
        this.encodings[name] = encoding;
        tensors.push(
          ...storedParts(layout).map((part) =>
            tensorSource({ ...part, name: `${name}.${part.part}` }, parts[part.part]!),
          ),
        );
      }
      const unpacked = ownLayers(stage).flatMap((layer) =>
        packed.has(layer.name) ? [] : layerTensors(model, layer),
      );
      for (const info of [...unpacked, ...vectorTensors(model, stage.graph)]) {
        const bytes = await readBytes(model.checkpoint, info.name, scope.bytes(info.bytes));
        await checkFinite(engine, info, bytes);
        tensors.push(tensorSource(info, bytes));
      }
      if (tensors.length > 0) await writer.addShard(tensors);
    });
  }
}

/** Writes a shard for each stage, and returns how each packed layer is encoded. */
export async function quantizeStages(job: StageJob): Promise<Pick<Manifest, 'layers' | 'attention'>> {
  const stages = stagesOf(job.model.architecture);
  const runner = new StageRunner(job, stages);
  for (const stage of stages) await runner.run(stage, stage === stages.at(-1));
  const { encodings: layers, attention } = runner;
  return job.recipe.attention.format === 'float' ? { layers } : { layers, attention };
}
