// A model in training: its float tensors with their optimizer state, and the form that the forward pass runs.
import { solveOn } from '../calibration/calibrated-input.js';
import { cacheEncodings, type CacheFormat } from '../formats/cache.js';
import { type PackedLayer, storedBytes } from '../formats/packed-layer.js';
import type { TensorStore } from '../io/tensor-store.js';
import type { OpenedModel } from '../models/open.js';
import type { Engine } from '../native/engine.js';
import { type Bytes, type Matrix, type Scope, withScope } from '../native/memory.js';
import { layoutFor } from '../recipes/layer-layout.js';
import type { ResolvedRecipe } from '../recipes/presets.js';
import { settingsByLayer } from '../recipes/resolve.js';
import type { LayerSettings } from '../recipes/schema.js';
import { type DerivedTensor, withDerivedTensors } from '../runtime/derived-tensors.js';
import { openRows, readFloatWeights } from '../runtime/float-weights.js';
import { type Graph, type Layer, wholeGraph } from '../runtime/graph.js';
import { expandLayer } from '../runtime/packed-matrix.js';
import { loadFloatMatrix, loadPackedLayer, residentBytes } from '../runtime/loaded-layer.js';
import { type Parameters } from '../runtime/parameters.js';
import { type ModelFiles, readVector, vectorTensors } from '../runtime/tensors.js';
import type { SolveContext } from '../solve/context.js';
import { type TrainedTensor, trainedTensor } from './optimizer.js';
import { RoundedLayer } from './rounded-layer.js';
import { checkTrainable, treatmentOf } from './trainable-recipe.js';
import type { Trainable } from './trainer.js';

export interface TraineeSource extends ModelFiles {
  /** Of the whole model. */
  graph: Graph;
  settings: ReadonlyMap<string, LayerSettings>;
  cache: CacheFormat;
}

export function traineeSource(
  { checkpoint, architecture }: OpenedModel,
  recipe: ResolvedRecipe,
): TraineeSource {
  const { graph } = wholeGraph(architecture);
  const settings = settingsByLayer(recipe, graph);
  checkTrainable(recipe, graph.layers(), settings);
  return { checkpoint, graph, settings, cache: recipe.kvCache.format };
}

/** What a trainee will hold. */
export function traineeBytes({ graph, settings }: TraineeSource): number {
  const ofLayers = graph.layers().map((layer) => {
    const own = settings.get(layer.name)!;
    const layout = layoutFor(own, layer);
    // Values, gradients and two moments; a rounded copy besides; or that copy alone.
    const copies = { float: 4, rounded: 5, frozen: Number(layer.role === 'head') }[treatmentOf(layer, own)];
    return (
      4 * copies * layer.outputs * layer.inputs +
      residentBytes(layout ?? layer) +
      (layout ? storedBytes(layout) : 0)
    );
  });
  return [...ofLayers, ...[...graph.vectors().values()].map((length) => 16 * length)].reduce((a, b) => a + b);
}

export class Trainee implements Trainable {
  readonly parameters: Parameters = { layers: new Map(), vectors: new Map() };
  /** By their names in the checkpoint. Matrices are [outputs, inputs]. */
  readonly tensors = new Map<string, TrainedTensor>();
  readonly roundedLayers = new Map<string, RoundedLayer>();
  readonly packed = new Map<string, PackedLayer>();
  readonly #multiplied = new Map<string, Matrix>();
  readonly #loaded = new Map<string, Bytes>();

  private constructor(
    private readonly engine: Engine,
    private readonly scope: Scope,
    private readonly source: TraineeSource,
  ) {}

  static async load(context: SolveContext, scope: Scope, source: TraineeSource): Promise<Trainee> {
    const { engine, signal } = context;
    const { graph, checkpoint, cache } = source;
    const trainee = new Trainee(engine, scope, source);
    for (const layer of graph.layers()) {
      signal?.throwIfAborted();
      await withScope((temporary) => trainee.#add(context, temporary, layer));
    }
    const small = graph.smallTensors();
    for (const info of vectorTensors(source, graph)) {
      const tensor = trainedTensor(
        scope,
        1,
        info.shape.reduce((a, b) => a * b),
        false,
      );
      await withScope(async (temporary) =>
        tensor.values.write((await readVector(engine, temporary, checkpoint, info)).read()),
      );
      if (!small.get(info.name)!.frozen) trainee.tensors.set(info.name, tensor);
      trainee.parameters.vectors.set(info.name, tensor.values);
    }
    trainee.parameters.cache = cacheEncodings(graph.attentionNames(), cache);
    return trainee;
  }

  weightsOf({ name }: Layer): Matrix {
    return this.#multiplied.get(name)!;
  }

  gradientOf(name: string): Matrix | undefined {
    return this.tensors.get(name)?.gradient;
  }

  async fitWeightGrids(): Promise<void> {
    await Promise.all(
      [...this.roundedLayers].map(([name, { weightGrid }]) => weightGrid.fit(this.#valuesOf(name))),
    );
  }

  /** Brings what the forward pass runs up to date with the float tensors and the grids. */
  async reload(): Promise<void> {
    const { engine, scope } = this;
    const reloadLayer = async ([name, memory]: [string, Bytes]): Promise<void> => {
      const layer = this.roundedLayers.get(name);
      await layer?.pack();
      const loaded = await (layer
        ? loadPackedLayer(engine, scope, layer.packed, memory)
        : loadFloatMatrix(engine, this.#valuesOf(name), memory));
      // A static scale cannot round the inputs that it is first fitted to.
      if (layer?.inputScale === 0) Object.assign(loaded, { input: { integerInput: false }, inputKey: name });
      this.parameters.layers.set(name, loaded);
    };
    await Promise.all([...this.#loaded].map(reloadLayer));
  }

  /** The source checkpoint, with the trained tensors in place of its own. */
  checkpoint(): TensorStore {
    const { checkpoint, graph } = this.source;
    const turned = new Set(
      graph.layers().flatMap(({ name, transposed }) => (transposed ? [`${name}.weight`] : [])),
    );
    const derived = [...this.tensors].map(([name, { values: input }]): [string, DerivedTensor] => {
      const compute = async (scope: Scope): Promise<Matrix> => {
        if (!turned.has(name)) return input;
        const output = scope.matrix(input.columns, input.rows);
        await this.engine.run('transpose', { input, output });
        return output;
      };
      return [name, { shape: checkpoint.tensors.get(name)!.shape, compute }];
    });
    return withDerivedTensors(checkpoint, new Map(derived));
  }

  #valuesOf(layer: string): Matrix {
    return this.tensors.get(`${layer}.weight`)!.values;
  }

  async #add(context: SolveContext, temporary: Scope, layer: Layer): Promise<void> {
    const { engine, scope } = this;
    const { name, outputs, inputs } = layer;
    const settings = this.source.settings.get(name)!;
    const treatment = treatmentOf(layer, settings);
    const weights = await readFloatWeights(temporary, this.source.checkpoint, layer);
    if (treatment === 'frozen')
      return this.#freeze(layer, await solveOn(context, scope, { weights, settings }));

    const tensor = trainedTensor(scope, outputs, inputs, true);
    await (await openRows(engine, temporary, weights)).read(0, tensor.values);
    this.tensors.set(`${name}.weight`, tensor);
    const rounded =
      treatment === 'rounded' ? new RoundedLayer(engine, scope, tensor.values, settings) : undefined;
    if (rounded) this.roundedLayers.set(name, rounded);
    if (rounded) this.packed.set(name, rounded.packed);
    this.#multiplied.set(name, rounded?.rounded ?? tensor.values);
    this.#loaded.set(name, scope.bytes(residentBytes(rounded?.packed.layout ?? layer)));
  }

  async #freeze(layer: Layer, packed: PackedLayer): Promise<void> {
    const { engine, scope } = this;
    const { name, outputs: rows } = layer;
    this.packed.set(name, packed);
    this.parameters.layers.set(
      name,
      await loadPackedLayer(engine, scope, packed, scope.bytes(residentBytes(packed.layout))),
    );
    if (layer.role !== 'head') return;
    // Gradients pass back through the head.
    this.#multiplied.set(name, scope.matrix(rows, layer.inputs));
    await expandLayer(engine, this.parameters, layer, this.#multiplied.get(name)!);
  }
}
