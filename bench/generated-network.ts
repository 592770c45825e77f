// A model of any shape in memory, in a recipe's formats. Its weights are random, and layers of one shape
// and format have the same ones, each in memory of its own.
import { solveOn } from '../dist/calibration/calibrated-input.js';
import { Random } from '../dist/common/random.js';
import { gaussianMatrix } from '../dist/eval/kernel-cases.js';
import { secondsOf } from '../dist/eval/machine-limits.js';
import { allocateLayer, type PackedLayer, type PackedLayout } from '../dist/formats/packed-layer.js';
import type { TensorStore } from '../dist/io/tensor-store.js';
import type { ModelSource } from '../dist/models/config.js';
import type { Engine } from '../dist/native/engine.js';
import { type Scope, withScope } from '../dist/native/memory.js';
import { layoutFor } from '../dist/recipes/layer-layout.js';
import { resolveRecipe, settingsByLayer } from '../dist/recipes/resolve.js';
import type { Recipe } from '../dist/recipes/schema.js';
import { weightsOfMatrix } from '../dist/runtime/float-weights.js';
import { type Architecture, type Graph, type Layer, wholeGraph } from '../dist/runtime/graph.js';
import { Network } from '../dist/runtime/network.js';
import { ownPages, pagesNeeded } from '../dist/runtime/page-pool.js';
import { residentBytes } from '../dist/runtime/loaded-layer.js';

export const DUAL_GRAINED: Recipe = { weights: { format: 'dual-grained' }, scales: { rule: 'min-max' } };

export function sourceOf(config: Record<string, unknown>): ModelSource {
  return { file: 'config.json', config, hasPrefix: () => false, warn: console.warn };
}

/** Routers get random weights, and every small tensor is ones. */
function floatTensors(graph: Graph): TensorStore {
  const shapes = new Map([...graph.smallTensors()].map(([name, { shape }]) => [name, shape]));
  const random = new Set(graph.layers().flatMap(({ name, precise }) => (precise ? [`${name}.weight`] : [])));
  for (const { name, outputs, inputs } of graph.layers()) shapes.set(`${name}.weight`, [outputs, inputs]);
  const tensors = new Map(
    [...shapes].map(([name, shape]) => [
      name,
      { name, shape, dtype: 'F32', file: '', bytes: shape.reduce((a, b) => a * b, 4) },
    ]),
  );
  const draws = new Random(1);
  const read: TensorStore['read'] = async (name, consume) => {
    const values = Float32Array.from({ length: tensors.get(name)!.bytes / 4 }, () =>
      random.has(name) ? 0.02 * draws.normal() : 1,
    );
    consume(new Uint8Array(values.buffer), 0);
  };
  return { folder: '', tensors, read };
}

function blankLayer(scope: Scope, layout: PackedLayout): PackedLayer {
  const layer = allocateLayer(scope, layout, 0);
  const { smoothing, steps, input_scale: inputScale } = layer.parts;
  // The loader wants these to be positive. This is 1 as a bfloat16, and about 1 as half of a float.
  for (const part of [smoothing, steps, inputScale]) part?.write(new Uint16Array(part.size / 2).fill(0x3f80));
  return layer;
}

export interface GeneratedNetwork {
  network: Network;
  bytesOf(layer: Layer): number;
  /** The mean seconds of a pass of so many random tokens. The passes continue one sequence, on any engine. */
  time(tokens: number, passes: number, position?: number, engine?: Engine): Promise<number>;
}

export async function generateNetwork(
  engine: Engine,
  architecture: Architecture,
  recipe: Recipe = {},
  longest = 512,
  // Blank layers have their format and no values, which spares solving them.
  contents: 'random' | 'blank' = 'random',
): Promise<GeneratedNetwork> {
  const { graph } = wholeGraph(architecture);
  const settings = settingsByLayer(await resolveRecipe(recipe), graph);
  const layout = (layer: Layer): ReturnType<typeof layoutFor> => layoutFor(settings.get(layer.name)!, layer);
  const network = await withScope((scope) => {
    const solved = new Map<string, PackedLayer>();
    const packed = async (_: unknown, layer: Layer): Promise<PackedLayer> => {
      const key = JSON.stringify(layout(layer));
      if (solved.has(key)) return solved.get(key)!;
      if (contents === 'blank') return blankLayer(scope, layout(layer)!);
      const x = await gaussianMatrix(engine, scope, layer.outputs, layer.inputs);
      const output = scope.matrix(layer.outputs, layer.inputs);
      // Small, so that the stream stays much like the embedding, and tokens spread over the experts.
      await engine.run('combine', {
        a: layer.role === 'block' ? 0.2 / Math.sqrt(layer.inputs) : 1,
        x,
        output,
      });
      const request = { weights: weightsOfMatrix(output), settings: settings.get(layer.name)! };
      return solved.set(key, await solveOn({ engine, seed: 0, warn: () => {} }, scope, request)).get(key)!;
    };
    return Network.load(engine, { checkpoint: floatTensors(graph) }, architecture, {
      source: { layout, packed },
      kvCache: 'float16',
      cachePages: (own) => Math.max(1, pagesNeeded(own, { tokens: longest })),
    });
  });
  const [random, pages] = [new Random(2), ownPages(network.cache.layout, longest)];
  // Rows are dropped after the last attention, if there is one.
  const drops = graph.attentionNames().length > 0;
  const pass = (count: number, position: number, own: Engine): Promise<unknown> => {
    const tokens = Array.from({ length: count }, () => random.below(architecture.vocabulary));
    return network.forward([{ tokens, position, pages, outputs: drops ? 1 : count }], 'logits', own).done;
  };
  // Passes follow one another without a turn of the event loop, which would count for more than in a model of full depth.
  const time = async (count: number, length: number, first = 0, own = engine): Promise<number> =>
    (await secondsOf(() =>
      Promise.all(Array.from({ length }, (_, index) => pass(count, first + index * count, own))),
    )) / length;
  return { network, bytesOf: (layer) => residentBytes(layout(layer) ?? layer), time };
}
