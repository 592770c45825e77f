// A layer's float weights: as the checkpoint stores them, and as rows of FP32.
import type { TensorInfo } from '../io/safetensors.js';
import type { TensorStore } from '../io/tensor-store.js';
import type { Engine } from '../native/engine.js';
import type { Bytes, Matrix, Scope } from '../native/memory.js';
import type { Layer } from './graph.js';
import { decodeFloats, layerTensors, readBytes } from './tensors.js';

export interface FloatWeights extends Pick<TensorInfo, 'name' | 'file' | 'dtype'> {
  outputs: number;
  inputs: number;
  /** Stored as [inputs, outputs]. */
  transposed?: boolean;
  bytes: Bytes;
}

/** Weights that are widened a piece at a time, so that a large table never exists whole in FP32. */
export interface FloatRows {
  outputs: number;
  inputs: number;
  /** Fills `output` with the rows from `first`. */
  read(first: number, output: Matrix): Promise<void>;
}

export async function readFloatWeights(
  scope: Scope,
  checkpoint: TensorStore,
  layer: Layer,
): Promise<FloatWeights> {
  const { outputs, inputs, transposed } = layer;
  const [{ name, file, dtype, bytes: size }] = layerTensors({ checkpoint }, layer) as [TensorInfo];
  const bytes = await readBytes(checkpoint, name, scope.bytes(size));
  return { name, file, dtype, outputs, inputs, transposed, bytes };
}

/** `matrix` is [outputs, inputs], without gaps between its rows. */
export function weightsOfMatrix(matrix: Matrix): FloatWeights {
  const { rows: outputs, columns: inputs } = matrix;
  return { name: 'weights', file: 'In memory', dtype: 'F32', outputs, inputs, bytes: matrix.asBytes() };
}

export async function openRows(engine: Engine, scope: Scope, weights: FloatWeights): Promise<FloatRows> {
  const { outputs, inputs, bytes } = weights;
  if (weights.transposed) {
    const columns = scope.spreadMatrix(inputs, outputs);
    await decodeFloats(engine, weights, bytes, columns);
    const read = async (first: number, output: Matrix): Promise<void> => {
      await engine.run('transpose', { input: columns.columnRange(first, output.rows), output });
    };
    return { outputs, inputs, read };
  }
  const rowBytes = bytes.size / outputs;
  const read = (first: number, output: Matrix): Promise<void> =>
    decodeFloats(engine, weights, bytes.range(first * rowBytes, output.rows * rowBytes), output);
  return { outputs, inputs, read };
}

export async function readFloatRows(
  engine: Engine,
  scope: Scope,
  checkpoint: TensorStore,
  layer: Layer,
): Promise<FloatRows> {
  return openRows(engine, scope, await readFloatWeights(scope, checkpoint, layer));
}

export function rowsOfMatrix(engine: Engine, weights: Matrix): FloatRows {
  const read = async (first: number, output: Matrix): Promise<void> => {
    await engine.run('combine', { a: 1, x: weights.rowRange(first, output.rows), output });
  };
  return { outputs: weights.rows, inputs: weights.columns, read };
}
