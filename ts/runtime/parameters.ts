// All that a graph needs from a checkpoint, in memory.
import { LowbitError, messageOf } from '../common/errors.js';
import { sumOf } from '../common/numbers.js';
import type { JobOptions } from '../common/progress.js';
import type { AttentionEncoding } from '../formats/attention.js';
import type { CacheEncoding } from '../formats/cache.js';
import type { PackedLayer, PackedLayout } from '../formats/packed-layer.js';
import type { Engine } from '../native/engine.js';
import type { Matrix, Scope } from '../native/memory.js';
import { type Expert, type Graph, type Layer, withoutExperts } from './graph.js';
import type { Image } from './image-cache.js';
import { floatLoader, type LayerLoader, packedLoader, storedFloatLoader } from './layer-loader.js';
import type { LoadedLayer } from './loaded-layer.js';
import {
  layerTensors,
  type ModelFiles,
  packedLayout,
  readPackedLayer,
  readVector,
  vectorTensors,
} from './tensors.js';

export interface Parameters {
  layers: Map<string, LoadedLayer>;
  vectors: Map<string, Matrix>;
  attention?: Record<string, AttentionEncoding>;
  /** By the attention module's name. FP32 if absent. */
  cache?: Record<string, CacheEncoding>;
  /** Present if the experts are not loaded. */
  loadExpert?(scope: Scope, expert: Expert): Promise<Parameters>;
}

/** Where the layers come from. */
export interface LayerSource {
  /** Nothing for a layer that stays in floats. */
  layout(layer: Layer): PackedLayout | undefined;
  packed(scope: Scope, layer: Layer, layout: PackedLayout): Promise<PackedLayer>;
}

/** Layers that are packed but not saved, by name. */
export function layersInMemory(packed: ReadonlyMap<string, PackedLayer>): LayerSource {
  return { layout: ({ name }) => packed.get(name)?.layout, packed: async (_, { name }) => packed.get(name)! };
}

interface LoadSettings extends JobOptions {
  /** In place of the checkpoint's packed layers. */
  source?: LayerSource;
  attention?: Parameters['attention'];
  /** Whether floats of 16 bits stay so. Training and coarse products need FP32. */
  keepsShortFloats?: boolean;
  /** Finds the weights as an earlier load has left them, or keeps them for the next. */
  image?: Image;
}

export function loaderOf(
  files: ModelFiles,
  layer: Layer,
  { source, keepsShortFloats }: LoadSettings,
): LayerLoader {
  const { checkpoint, manifest, foreign } = files;
  const layout = source ? source.layout(layer) : packedLayout(files, layer);
  if (layout)
    return packedLoader(layout, (scope, isWanted) =>
      source
        ? source.packed(scope, layer, layout)
        : readPackedLayer(scope, checkpoint, layer, layout, manifest!.seed, isWanted),
    );
  const own = foreign?.layerOf(layer);
  if (own) return own;
  layerTensors({ checkpoint }, layer);
  return (keepsShortFloats ? storedFloatLoader : floatLoader)(checkpoint, layer);
}

/** All weights share one allocation, in the order they are used: huge pages, and one run of memory to prefetch. */
export async function loadParameters(
  engine: Engine,
  scope: Scope,
  files: ModelFiles,
  graph: Graph,
  settings: LoadSettings = {},
): Promise<Parameters> {
  const { source, attention = files.manifest?.attention, image, onProgress, signal } = settings;
  const parameters: Parameters = { layers: new Map(), vectors: new Map(), attention };
  const loaders = new Map(graph.layers().map((layer) => [layer.name, loaderOf(files, layer, settings)]));
  const total = sumOf(loaders.values(), ({ bytes }) => bytes);
  onProgress?.({ stage: 'load', done: 0, total });
  const found = await image?.find(scope, total);
  const memory = found ?? scope.bytes(total);
  let done = 0;
  for (const [name, { bytes, load }] of loaders) {
    signal?.throwIfAborted();
    const loading = load({ engine, scope, memory: memory.range(done, bytes), isFilled: !!found });
    const loaded = await loading.catch((error: unknown) => {
      const { folder, tensors } = files.checkpoint;
      const namesFile = [folder, tensors.get(`${name}.weight`)?.file].some(
        (path) => path && messageOf(error).includes(path),
      );
      if (!(error instanceof LowbitError) || namesFile) throw error;
      // Layers that come from no file can only have overflowed.
      const code = error.code === 'INVALID_CHECKPOINT' && source ? 'NOT_FINITE' : error.code;
      throw new LowbitError(code, `${folder}, layer "${name}": ${error.message}`);
    });
    parameters.layers.set(name, loaded);
    done += bytes;
    onProgress?.({ stage: 'load', done, total });
  }
  if (!found) await image?.keep(memory);
  for (const info of vectorTensors(files, graph)) {
    parameters.vectors.set(info.name, await readVector(engine, scope, files.checkpoint, info));
  }
  for (const [name, { biasCorrection }] of parameters.layers) {
    const bias = parameters.vectors.get(`${name}.bias`)?.read();
    const corrected = biasCorrection?.map((change, output) => change + (bias?.[output] ?? 0));
    if (corrected) parameters.vectors.set(`${name}.bias`, scope.vector(corrected));
  }
  return parameters;
}

/** The same, but each expert is loaded only while it runs: all of them would not fit in floats. */
export async function loadStage(
  engine: Engine,
  scope: Scope,
  files: ModelFiles,
  graph: Graph,
  options: LoadSettings,
): Promise<Parameters> {
  return {
    ...(await loadParameters(engine, scope, files, withoutExperts(graph), options)),
    loadExpert: (own, expert) => loadParameters(engine, own, files, expert.graph, options),
  };
}
