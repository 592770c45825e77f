// Reads a checkpoint's tensors into native memory.
import { LowbitError, notFinite } from '../common/errors.js';
import type { Manifest } from '../formats/manifest.js';
import {
  allocateLayer,
  layoutFault,
  type PackedLayer,
  type PackedLayout,
  storedParts,
} from '../formats/packed-layer.js';
import type { TensorInfo, TensorStore } from '../io/checkpoint.js';
import type { Engine } from '../native/engine.js';
import type { FloatType } from '../native/jobs.js';
import { type Bytes, type Matrix, type Scope, withScope } from '../native/memory.js';
import { STRIP_ROWS } from '../native/operations.js';
import type { Architecture, Graph, Layer } from './graph.js';

export type { TensorStore };

export interface ModelFiles {
  checkpoint: TensorStore;
  manifest?: Manifest;
}

/** Tensors, with the architecture that reads them. */
export interface Checkpointed extends ModelFiles {
  architecture: Architecture;
}

export interface ModelJob<Model extends ModelFiles = ModelFiles> {
  engine: Engine;
  model: Model;
  signal?: AbortSignal;
}

/** Float weights that are widened a piece at a time, so that a large table never exists whole in FP32. */
export interface FloatRows {
  outputs: number;
  inputs: number;
  /** Fills `output` with the rows from `first`. */
  read(first: number, output: Matrix): Promise<void>;
}

const FLOAT_TYPES: readonly string[] = ['F32', 'F16', 'BF16'];

export function pieceRows({ outputs, inputs }: { outputs: number; inputs: number }): number {
  // Whole strips, and whole runs of the rows that share a codebook.
  const unit = 4 * STRIP_ROWS;
  return Math.min(outputs, unit * Math.max(1, Math.floor(2 ** 22 / inputs / unit)));
}

export function packedLayout(
  { manifest }: ModelFiles,
  { name, outputs, inputs }: Layer,
): PackedLayout | undefined {
  const encoding = manifest?.layers[name];
  return encoding && { ...encoding, outputs, inputs };
}

function findTensor(
  checkpoint: TensorStore,
  name: string,
  shape: readonly number[],
  dtypes: readonly string[],
): TensorInfo {
  const info = checkpoint.tensors.get(name);
  if (!info)
    throw new LowbitError(
      'INVALID_CHECKPOINT',
      `${checkpoint.folder} has no tensor "${name}", which its config.json calls for.`,
    );
  if (!dtypes.includes(info.dtype)) {
    throw new LowbitError(
      'INVALID_CHECKPOINT',
      `${info.file}: expected "${name}" to be ${dtypes.join(' or ')}, but it is ${info.dtype}.`,
    );
  }
  if (info.shape.join() !== shape.join()) {
    throw new LowbitError(
      'INVALID_CHECKPOINT',
      `${info.file}: config.json calls for "${name}" of shape [${shape.join(', ')}], but it is [${info.shape.join(', ')}].`,
    );
  }
  return info;
}

/** The tensors that hold a layer's weights, checked against the shapes they should have. */
export function layerTensors(files: ModelFiles, layer: Layer): TensorInfo[] {
  const { checkpoint } = files;
  const layout = packedLayout(files, layer);
  if (!layout) {
    const shape = layer.transposed ? [layer.inputs, layer.outputs] : [layer.outputs, layer.inputs];
    return [findTensor(checkpoint, `${layer.name}.weight`, shape, FLOAT_TYPES)];
  }
  const isMisplaced = layout.format === 'bit-split' && layer.role !== 'block';
  const fault = isMisplaced ? 'only the blocks can have bit-split weights' : layoutFault(layout);
  if (fault)
    throw new LowbitError(
      'INVALID_CHECKPOINT',
      `${checkpoint.folder}: cannot read "${layer.name}", as ${fault}.`,
    );
  return storedParts(layout).map(({ part, dtype, shape }) =>
    findTensor(checkpoint, `${layer.name}.${part}`, shape, [dtype]),
  );
}

export function vectorTensors({ checkpoint }: ModelFiles, graph: Graph): TensorInfo[] {
  return [...graph.vectors()].map(([name, length]) => findTensor(checkpoint, name, [length], FLOAT_TYPES));
}

export async function readBytes(checkpoint: TensorStore, name: string, bytes: Bytes): Promise<Bytes> {
  await checkpoint.read(name, (chunk, offset) => bytes.write(chunk, offset));
  return bytes;
}

async function decode(engine: Engine, info: TensorInfo, input: Bytes, output: Matrix): Promise<void> {
  const decoding = engine.run('decode', { dtype: info.dtype as FloatType, input, output });
  const [[faults]] = await Promise.all([engine.run('countFaults', { matrix: output }), decoding]);
  if (faults) throw notFinite(`${info.file}: the tensor "${info.name}"`);
}

/** For a float tensor that is copied rather than loaded. */
export function checkFinite(engine: Engine, info: TensorInfo, stored: Bytes): Promise<void> {
  const elementBytes = info.dtype === 'F32' ? 4 : 2;
  const piece = Math.min(stored.size, 2 ** 22);
  return withScope(async (scope) => {
    const widened = scope.matrix(1, piece / elementBytes);
    for (let first = 0; first < stored.size; first += piece) {
      const size = Math.min(piece, stored.size - first);
      await decode(engine, info, stored.range(first, size), widened.columnRange(0, size / elementBytes));
    }
  });
}

export async function readVector(
  engine: Engine,
  scope: Scope,
  checkpoint: TensorStore,
  info: TensorInfo,
): Promise<Matrix> {
  const stored = await readBytes(checkpoint, info.name, scope.bytes(info.bytes));
  const length = info.shape[0]!;
  const vector = info.dtype === 'F32' ? stored.asMatrix(1, length) : scope.matrix(1, length);
  await decode(engine, info, stored, vector);
  return vector;
}

export function rowsOfMatrix(engine: Engine, weights: Matrix): FloatRows {
  const read = async (first: number, output: Matrix): Promise<void> => {
    await engine.run('combine', { a: 1, x: weights.rowRange(first, output.rows), output });
  };
  return { outputs: weights.rows, inputs: weights.columns, read };
}

export async function readFloatRows(
  engine: Engine,
  scope: Scope,
  checkpoint: TensorStore,
  layer: Layer,
): Promise<FloatRows> {
  const { outputs, inputs } = layer;
  const [info] = layerTensors({ checkpoint }, layer) as [TensorInfo];
  const stored = await readBytes(checkpoint, info.name, scope.bytes(info.bytes));
  if (layer.transposed) {
    const columns = scope.spreadMatrix(inputs, outputs);
    await decode(engine, info, stored, columns);
    const read = async (first: number, output: Matrix): Promise<void> => {
      await engine.run('transpose', { input: columns.columnRange(first, output.rows), output });
    };
    return { outputs, inputs, read };
  }
  const rowBytes = info.bytes / outputs;
  const read = (first: number, output: Matrix): Promise<void> =>
    decode(engine, info, stored.range(first * rowBytes, output.rows * rowBytes), output);
  return { outputs, inputs, read };
}

export async function readPackedLayer(
  scope: Scope,
  checkpoint: TensorStore,
  layer: Layer,
  layout: PackedLayout,
  seed: number,
): Promise<PackedLayer> {
  const packed = allocateLayer(scope, layout, seed);
  for (const [part, bytes] of Object.entries(packed.parts))
    await readBytes(checkpoint, `${layer.name}.${part}`, bytes);
  return packed;
}
