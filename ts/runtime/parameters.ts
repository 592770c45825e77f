// Weights in the layout that kernels read.
import { createHash } from 'node:crypto';
import { LowbitError } from '../errors.js';
import { type PackedLayer, type PackedLayout, readSmoothing } from '../formats/packed-layer.js';
import { addon } from '../native/addon.js';
import type { Engine } from '../native/engine.js';
import { type Bytes, type Matrix, type Scope, withScope } from '../native/memory.js';
import type { InputPreparation, WeightLayout, Weights } from '../native/operations.js';
import type { JobOptions } from '../progress.js';
import type { Graph, Layer } from './graph.js';
import { uploadTransform } from './input-transform.js';
import {
  type FloatRows,
  type ModelFiles,
  packedLayout,
  pieceRows,
  readFloatRows,
  readPackedLayer,
  readVector,
  vectorTensors,
} from './tensors.js';

export interface LoadedLayer {
  weights: Weights;
  input: InputPreparation;
  /** Equal for layers that can share one prepared input. */
  inputKey: string;
}

export interface Parameters {
  layers: Map<string, LoadedLayer>;
  vectors: Map<string, Matrix>;
}

function weightLayout(layer: { outputs: number; inputs: number } | PackedLayout): WeightLayout {
  const shape = { rows: layer.outputs, columns: layer.inputs };
  return 'format' in layer
    ? { ...shape, format: layer.format, bits: layer.bits, groupSize: layer.groupSize }
    : { ...shape, format: 'float' };
}

/** The memory that a layer's weights take once loaded: packed, or as floats for a bare shape. */
export function residentBytes(layer: { outputs: number; inputs: number } | PackedLayout): number {
  return addon().weightBytes(weightLayout(layer));
}

export async function loadFloatLayer(engine: Engine, rows: FloatRows, memory: Bytes): Promise<LoadedLayer> {
  const weights: Weights = { ...weightLayout(rows), handle: memory.handle, offset: memory.offset };
  await withScope(async (scope) => {
    const piece = scope.spreadMatrix(pieceRows(rows), rows.inputs);
    for (let first = 0; first < rows.outputs; first += piece.rows) {
      const values = piece.rowRange(0, Math.min(piece.rows, rows.outputs - first));
      await rows.read(first, values);
      const offset = weights.offset + first * rows.inputs * 4;
      await engine.run('loadWeights', { weights: { ...weights, rows: values.rows, offset }, values });
    }
  });
  return { weights, input: { integerInput: false }, inputKey: 'float' };
}

export async function loadPackedLayer(
  engine: Engine,
  scope: Scope,
  packed: PackedLayer,
  memory: Bytes,
): Promise<LoadedLayer> {
  const { layout, seed, parts } = packed;
  const smoothing = readSmoothing(packed);
  const staticScale = parts.input_scale?.read(new Float32Array(1))[0];
  const isScale = (value: number): boolean => value > 0 && value < Infinity;
  if (!isScale(staticScale ?? 1) || smoothing?.every(isScale) === false) {
    throw new LowbitError(
      'INVALID_CHECKPOINT',
      'A smoothing factor or the input scale is not a positive number.',
    );
  }
  const weights: Weights = { ...weightLayout(layout), handle: memory.handle, offset: memory.offset };
  await engine.run('loadWeights', { weights, stored: parts });

  const { hadamard, activations, groupSize, inputs } = layout;
  const transform = uploadTransform(scope, { width: inputs, smoothing, hadamard, seed }, 'activations');
  const smoothingDigest = smoothing && createHash('sha256').update(smoothing).digest('hex');
  return {
    weights,
    input: { transform, integerInput: activations !== 'float', staticScale },
    inputKey: JSON.stringify([hadamard, seed, smoothingDigest, activations, staticScale, groupSize]),
  };
}

/** Where the layers come from. */
export interface LayerSource {
  /** Nothing for a layer that stays in floats. */
  layout(layer: Layer): PackedLayout | undefined;
  packed(scope: Scope, layer: Layer, layout: PackedLayout): Promise<PackedLayer>;
}

function storedLayers(files: ModelFiles): LayerSource {
  return {
    layout: (layer) => packedLayout(files, layer),
    packed: (scope, layer, layout) => readPackedLayer(scope, files, layer, layout),
  };
}

/** All weights share one block of memory, in the order they are used: huge pages, and one stream to prefetch. */
export async function loadParameters(
  engine: Engine,
  scope: Scope,
  files: ModelFiles,
  graph: Graph,
  { source = storedLayers(files), onProgress, signal }: JobOptions & { source?: LayerSource } = {},
): Promise<Parameters> {
  const parameters: Parameters = { layers: new Map(), vectors: new Map() };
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
          error.code,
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
  return parameters;
}
