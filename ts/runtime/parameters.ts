// Weights in the layout that kernels read.
import { readBfloats } from '../codecs/bfloat.js';
import { pyramidsOf } from '../codecs/pyramid-code.js';
import { fitsInt8, scalarGrid } from '../codecs/scalar-grid.js';
import { LowbitError } from '../common/errors.js';
import type { JobOptions } from '../common/progress.js';
import type { AttentionEncoding } from '../formats/attention.js';
import type { CacheEncoding } from '../formats/cache.js';
import type { KernelForm } from '../formats/format.js';
import type { PackedLayer, PackedLayout } from '../formats/packed-layer.js';
import { type Parts, pieceRows } from '../formats/shape.js';
import { FORMATS } from '../formats/table.js';
import { addon } from '../native/addon.js';
import type { Engine } from '../native/engine.js';
import type { Handle } from '../native/handles.js';
import { type Bytes, type Matrix, type Scope, withScope } from '../native/memory.js';
import {
  type InputPreparation,
  INTEGER_FORMATS,
  type WeightLayout,
  type Weights,
} from '../native/operations.js';
import { type FloatRows, readFloatRows } from './float-weights.js';
import { type Expert, type Graph, type Layer, withoutExperts } from './graph.js';
import { transformKey, uploadTransform } from './input-transform.js';
import { type ModelFiles, packedLayout, readPackedLayer, readVector, vectorTensors } from './tensors.js';

export interface LoadedLayer {
  weights: Weights;
  /** Added to the weights, where their levels are too wide for one kernel. */
  remainder?: Weights;
  /** The high part of bit-split weights. */
  planes?: Handle;
  input: InputPreparation;
  /** Equal for layers that can share one prepared input. */
  inputKey: string;
  /** To be added to the outputs. */
  biasCorrection?: Float32Array;
}

export interface Parameters {
  layers: Map<string, LoadedLayer>;
  vectors: Map<string, Matrix>;
  attention?: Record<string, AttentionEncoding>;
  /** By the attention module's name. FP32 if absent. */
  cache?: Record<string, CacheEncoding>;
  /** Present if the experts are not loaded. */
  loadExpert?(scope: Scope, expert: Expert): Promise<Parameters>;
}

function weightLayouts(
  layer: { outputs: number; inputs: number } | PackedLayout,
): (WeightLayout & KernelForm)[] {
  const shape = { rows: layer.outputs, columns: layer.inputs };
  if (!('format' in layer)) return [{ ...shape, format: 'float' }];
  const { bits, groupSize } = layer;
  return FORMATS[layer.format].kernelForms(layer).map((form) => ({ ...shape, bits, groupSize, ...form }));
}

/** The memory that a layer's weights take once loaded: packed, or as floats for a bare shape. */
export function residentBytes(layer: { outputs: number; inputs: number } | PackedLayout): number {
  return weightLayouts(layer).reduce((sum, layout) => sum + addon().weightBytes(layout), 0);
}

function floatLayer(shape: { outputs: number; inputs: number }, { handle, offset }: Bytes): LoadedLayer {
  return {
    weights: { ...weightLayouts(shape)[0]!, handle, offset },
    input: { integerInput: false },
    inputKey: 'float',
  };
}

/** `values` is [outputs, inputs]. */
export async function loadFloatMatrix(engine: Engine, values: Matrix, memory: Bytes): Promise<LoadedLayer> {
  const layer = floatLayer({ outputs: values.rows, inputs: values.columns }, memory);
  await engine.run('loadWeights', { weights: layer.weights, values });
  return layer;
}

export async function loadFloatLayer(engine: Engine, rows: FloatRows, memory: Bytes): Promise<LoadedLayer> {
  await withScope(async (scope) => {
    const piece = scope.spreadMatrix(pieceRows(rows), rows.inputs);
    for (let first = 0; first < rows.outputs; first += piece.rows) {
      const values = piece.rowRange(0, Math.min(piece.rows, rows.outputs - first));
      await rows.read(first, values);
      const skipped = first * rows.inputs * 4;
      await loadFloatMatrix(engine, values, memory.range(skipped, memory.size - skipped));
    }
  });
  return floatLayer(rows, memory);
}

/** Kernels give every row one scale, so all that multiplies a whole row is folded into it. */
function rowScales(packed: PackedLayer, own: Parts, factor: number): Float32Array {
  const scales = new Float32Array(packed.layout.outputs).fill(
    own.weight_scale?.read(new Float32Array(1))[0] ?? 1,
  );
  own.row_scales?.read(scales);
  const changes = packed.parts.scale_correction ? readBfloats(packed.parts.scale_correction) : [0];
  return scales.map((scale, row) => scale * factor * (1 + changes[row % changes.length]!));
}

function loadWeights(engine: Engine, packed: PackedLayer, memory: Bytes): Promise<Weights[]> {
  const { layout, parts } = packed;
  return withScope(async (scope) => {
    const partsOfEach = (await FORMATS[layout.format].kernelParts?.(engine, scope, layout, parts)) ?? [parts];
    const loaded: Weights[] = [];
    let { offset } = memory;
    for (const [index, { levels, overflow, largestCode, rowFactor = 1, ...form }] of weightLayouts(
      layout,
    ).entries()) {
      const own = partsOfEach[index]!;
      const stored: Parts = { ...own, row_scales: scope.copyOf(rowScales(packed, own, rowFactor)) };
      if (levels) stored.levels = scope.copyOf(levels);
      loaded.push({ ...form, handle: memory.handle, offset });
      await engine.run('loadWeights', { weights: loaded[index]!, stored, overflow, largestCode });
      offset += addon().weightBytes(form);
    }
    return loaded;
  });
}

export async function loadPackedLayer(
  engine: Engine,
  scope: Scope,
  packed: PackedLayer,
  memory: Bytes,
): Promise<LoadedLayer> {
  const { layout, seed, parts } = packed;
  const smoothing = parts.smoothing && readBfloats(parts.smoothing);
  const scale = parts.input_scale?.read(new Float32Array(1))[0];
  const biasCorrection = parts.bias_correction && readBfloats(parts.bias_correction);
  const isScale = (value: number): boolean => value > 0 && value < Infinity;
  if (
    !isScale(scale ?? 1) ||
    smoothing?.every(isScale) === false ||
    biasCorrection?.every(Number.isFinite) === false
  ) {
    throw new LowbitError(
      'INVALID_CHECKPOINT',
      'A smoothing factor or the input scale is not a positive number, or a correction is not finite.',
    );
  }
  const [weights, remainder] = (await loadWeights(engine, packed, memory)) as [Weights, Weights?];

  const {
    hadamard,
    hadamardOrder,
    activations,
    activationClip: clip,
    activationGrid = 'int8',
    activationPyramids: groups,
    groupSize,
    inputs,
  } = layout;
  const transform = { width: inputs, smoothing, hadamard, hadamardOrder, seed };
  const pyramids = groups && pyramidsOf(inputs, groups.groupSize, groups.bits);
  const quantizer =
    activations === 'float' || pyramids
      ? undefined
      : { grid: scalarGrid(activationGrid), scale, clip, groupSize: layout.activationGroup };
  const integerInput = !!quantizer && fitsInt8(activationGrid) && INTEGER_FORMATS.includes(weights.format);
  return {
    weights,
    remainder,
    planes: await FORMATS[layout.format].loadSparsePart?.(engine, scope, {
      shape: layout,
      parts,
      rowScales: (factor) => rowScales(packed, parts, factor),
    }),
    input: { transform: uploadTransform(scope, transform, 'activations'), pyramids, quantizer, integerInput },
    inputKey: JSON.stringify([transformKey(transform), pyramids, quantizer, weights.format, groupSize]),
    biasCorrection,
  };
}

/** Where the layers come from. */
export interface LayerSource {
  /** Nothing for a layer that stays in floats. */
  layout(layer: Layer): PackedLayout | undefined;
  packed(scope: Scope, layer: Layer, layout: PackedLayout): Promise<PackedLayer>;
  /** Whether its layers come from a file, which may be damaged. Others can only have overflowed. */
  stored?: boolean;
}

/** Layers that are packed but not saved, by name. */
export function layersInMemory(packed: ReadonlyMap<string, PackedLayer>): LayerSource {
  return { layout: ({ name }) => packed.get(name)?.layout, packed: async (_, { name }) => packed.get(name)! };
}

function storedLayers(files: ModelFiles): LayerSource {
  return {
    stored: true,
    layout: (layer) => packedLayout(files, layer),
    packed: (scope, layer, layout) =>
      readPackedLayer(scope, files.checkpoint, layer, layout, files.manifest!.seed),
  };
}

type LoadSettings = JobOptions & { source?: LayerSource; attention?: Parameters['attention'] };

/** All weights share one allocation, in the order they are used: huge pages, and one run of memory to prefetch. */
export async function loadParameters(
  engine: Engine,
  scope: Scope,
  files: ModelFiles,
  graph: Graph,
  {
    source = storedLayers(files),
    attention = files.manifest?.attention,
    onProgress,
    signal,
  }: LoadSettings = {},
): Promise<Parameters> {
  const parameters: Parameters = { layers: new Map(), vectors: new Map(), attention };
  const sizeOf = (layer: Layer): number => residentBytes(source.layout(layer) ?? layer);
  const memory = scope.bytes(graph.layers().reduce((sum, layer) => sum + sizeOf(layer), 0));
  let used = 0;
  onProgress?.({ stage: 'load', done: 0, total: memory.size });
  for (const layer of graph.layers()) {
    signal?.throwIfAborted();
    const place = memory.range(used, sizeOf(layer));
    const layout = source.layout(layer);
    const loaded = await withScope(async (temporary) => {
      if (!layout)
        return loadFloatLayer(engine, await readFloatRows(engine, temporary, files.checkpoint, layer), place);
      const packed = await source.packed(temporary, layer, layout);
      return loadPackedLayer(engine, scope, packed, place).catch((error: LowbitError) => {
        throw new LowbitError(
          error.code === 'INVALID_CHECKPOINT' && !source.stored ? 'NOT_FINITE' : error.code,
          `${files.checkpoint.folder}, layer "${layer.name}": ${error.message}`,
        );
      });
    });
    parameters.layers.set(layer.name, loaded);
    used += place.size;
    onProgress?.({ stage: 'load', done: used, total: memory.size });
  }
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
