// Reads a checkpoint's tensors into native memory.
import { LowbitError, notFinite } from '../common/errors.js';
import type { Manifest } from '../formats/manifest.js';
import {
  layoutFault,
  type PackedLayer,
  type PackedLayout,
  roleFault,
  storedParts,
} from '../formats/packed-layer.js';
import { partBytes, type Parts } from '../formats/shape.js';
import type { TensorInfo } from '../io/checkpoint.js';
import type { TensorStore } from '../io/tensor-store.js';
import type { Engine } from '../native/engine.js';
import type { FloatType } from '../native/jobs.js';
import { type Bytes, type Matrix, type Scope, withScope } from '../native/memory.js';
import type { Architecture, Graph, Layer } from './graph.js';
import type { ForeignLayer } from './layer-loader.js';

export interface ModelFiles {
  checkpoint: TensorStore;
  manifest?: Manifest;
  foreign?: ForeignWeights;
}

/** Of a checkpoint that another tool has quantized or converted. */
export interface ForeignWeights {
  /** Such as GGUF or GPTQ. */
  name: string;
  /** Checks the layer's tensors. Nothing for plain floats under the usual name. */
  layerOf(layer: Layer): ForeignLayer | undefined;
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

export const FLOAT_TYPES: readonly string[] = ['F32', 'F16', 'BF16'];

export function packedLayout(
  { manifest }: ModelFiles,
  { name, outputs, inputs }: Layer,
): PackedLayout | undefined {
  const encoding = manifest?.layers[name];
  return encoding && { ...encoding, outputs, inputs };
}

export function findTensor(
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
  const own = files.foreign?.layerOf(layer);
  if (own) return [...own.tensors];
  const layout = packedLayout(files, layer);
  if (!layout) {
    const shape = layer.transposed ? [layer.inputs, layer.outputs] : [layer.outputs, layer.inputs];
    return [findTensor(checkpoint, `${layer.name}.weight`, shape, FLOAT_TYPES)];
  }
  const fault = roleFault(layout.format, layer.role) ?? layoutFault(layout);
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
  return [...graph.smallTensors()].map(([name, { shape }]) =>
    findTensor(checkpoint, name, shape, FLOAT_TYPES),
  );
}

/** Those that a stage saves. */
export function ownVectorTensors(files: ModelFiles, graph: Graph): TensorInfo[] {
  const small = graph.smallTensors();
  return vectorTensors(files, graph).filter(({ name }) => !small.get(name)!.borrowed);
}

export async function readBytes(checkpoint: TensorStore, name: string, bytes: Bytes): Promise<Bytes> {
  await checkpoint.read(name, (chunk, offset) => bytes.write(chunk, offset));
  return bytes;
}

export async function decodeFloats(
  engine: Engine,
  info: Pick<TensorInfo, 'name' | 'file' | 'dtype'>,
  input: Bytes,
  output: Matrix,
): Promise<void> {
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
      await decodeFloats(
        engine,
        info,
        stored.range(first, size),
        widened.columnRange(0, size / elementBytes),
      );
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
  const length = info.shape.reduce((a, b) => a * b);
  const vector = info.dtype === 'F32' ? stored.asMatrix(1, length) : scope.matrix(1, length);
  await decodeFloats(engine, info, stored, vector);
  return vector;
}

export async function readPackedLayer(
  scope: Scope,
  checkpoint: TensorStore,
  layer: Layer,
  layout: PackedLayout,
  seed: number,
  isWanted: (part: string) => boolean = () => true,
): Promise<PackedLayer> {
  const parts: Parts = {};
  for (const stored of storedParts(layout).filter(({ part }) => isWanted(part)))
    parts[stored.part] = await readBytes(
      checkpoint,
      `${layer.name}.${stored.part}`,
      scope.bytes(partBytes(stored)),
    );
  return { layout, seed, parts };
}
