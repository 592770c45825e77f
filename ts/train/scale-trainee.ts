// A packed model in training. Its codes are frozen, and each output channel of a decoder layer learns a factor 1 + c.
//
//     y = (1 + c) z + bias,    so the loss has the gradient    sum over tokens of g (y - bias) / (1 + c)
import { readBfloats, writeBfloats } from '../codecs/bfloat.js';
import { mostOf } from '../common/numbers.js';
import { cacheEncodings } from '../formats/cache.js';
import type { PackedLayer } from '../formats/packed-layer.js';
import type { OpenedModel } from '../models/open.js';
import type { Engine } from '../native/engine.js';
import { type Matrix, Scope, withScope } from '../native/memory.js';
import type { StagePass } from '../runtime/stage-pass.js';
import { type Layer, type Node, wholeGraph } from '../runtime/graph.js';
import { expandLayer, linearPlan } from '../runtime/packed-matrix.js';
import { layersInMemory, loadParameters, type Parameters } from '../runtime/parameters.js';
import { type Stage, stagesOf } from '../runtime/stage.js';
import { packedLayout, readPackedLayer } from '../runtime/tensors.js';
import { type TrainedTensor, trainedTensor } from './optimizer.js';
import type { Trainable } from './trainer.js';

/** Of the largest layer that the way back reads as floats. */
export function expandedWeights(stages: readonly Stage[]): number {
  return mostOf(
    stages.slice(1).flatMap(({ graph }) => graph.layers()),
    ({ outputs, inputs }) => outputs * inputs,
  );
}

/** Gives the layer a place for the factors if it has none, and returns how to write them there. */
function factorWriter(scope: Scope, { layout, parts }: PackedLayer): (changes: Float32Array) => void {
  const { outputs } = layout;
  const scales = parts.row_scales?.read(new Float32Array(outputs));
  if (scales)
    return (changes) => parts.row_scales!.write(scales.map((scale, row) => scale * (1 + changes[row]!)));
  const before = parts.scale_correction ? readBfloats(parts.scale_correction) : [0];
  layout.correction = 'channel';
  parts.scale_correction = scope.bytes(2 * outputs);
  parts.bias_correction ??= scope.bytes(2 * outputs);
  return (changes) =>
    writeBfloats(
      parts.scale_correction!,
      changes.map((change, row) => (1 + before[row % before.length]!) * (1 + change) - 1),
    );
}

export class ScaleTrainee implements Trainable {
  parameters: Parameters = { layers: new Map(), vectors: new Map() };
  /** The changes c, by layer. */
  readonly tensors = new Map<string, TrainedTensor>();
  readonly packed = new Map<string, PackedLayer>();
  readonly #writers = new Map<string, (changes: Float32Array) => void>();
  readonly #room: Matrix;
  readonly #loaded = new Scope();

  private constructor(
    private readonly engine: Engine,
    scope: Scope,
    private readonly model: OpenedModel,
  ) {
    this.#room = scope.matrix(expandedWeights(stagesOf(model.architecture)), 1);
  }

  static async load(engine: Engine, scope: Scope, model: OpenedModel): Promise<ScaleTrainee> {
    const trainee = new ScaleTrainee(engine, scope, model);
    for (const layer of wholeGraph(model.architecture).graph.layers()) {
      const layout = packedLayout(model, layer);
      if (!layout) continue;
      const packed = await readPackedLayer(
        scope,
        model.checkpoint,
        layer,
        { ...layout },
        model.manifest!.seed,
      );
      trainee.packed.set(layer.name, packed);
      if (layer.role !== 'block') continue;
      trainee.tensors.set(layer.name, trainedTensor(scope, 1, layer.outputs, true));
      trainee.#writers.set(layer.name, factorWriter(scope, packed));
    }
    return trainee;
  }

  async weightsOf(layer: Layer): Promise<Matrix> {
    const weights = this.#room.asBytes().asMatrix(layer.outputs, layer.inputs);
    await expandLayer(this.engine, this.parameters, layer, weights);
    return weights;
  }

  gradientOf(): undefined {
    return undefined;
  }

  async afterBackward(ofStage: StagePass, gradients: ReadonlyMap<Node, Matrix>): Promise<void> {
    for (const { node, pass } of ofStage.layerUses()) {
      const tensor = node.kind === 'linear' && this.tensors.get(node.layer.name);
      if (!tensor) continue;
      await withScope(async (scope) => {
        // Attention has overwritten the keys, so the product runs again.
        const input = pass.valueOf(node.operands[0]!);
        const [y, dots] = [scope.spreadMatrix(input.rows, node.width), scope.matrix(1, node.width)];
        const unbiased = { ...this.parameters.layers.get(node.layer.name)!, biasCorrection: undefined };
        await this.engine.runAll((submit) => {
          submit('runPlan', {
            plan: linearPlan(scope, [unbiased]).handle,
            rows: input.rows,
            ports: [input, y],
          });
          submit('columnDots', { x: gradients.get(node)!, y, dots });
        });
        const [products, changes] = [dots.read(), tensor.values.read()];
        tensor.gradient.write(
          tensor.gradient.read().map((sum, row) => sum + products[row]! / (1 + changes[row]!)),
        );
      });
    }
  }

  async reload(): Promise<void> {
    const { engine, model } = this;
    for (const [name, write] of this.#writers) write(this.tensors.get(name)!.values.read());
    this.#loaded.release();
    const { graph } = wholeGraph(model.architecture);
    this.parameters = await loadParameters(engine, this.#loaded, model, graph, {
      source: layersInMemory(this.packed),
    });
    const { kv_cache: format = 'float32', kv_clips: clips } = model.manifest!;
    this.parameters.cache = cacheEncodings(graph.attentionNames(), format, clips);
  }

  release(): void {
    this.#loaded.release();
  }
}
