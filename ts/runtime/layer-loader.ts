// The way of one layer from its tensors into memory, whatever its kind.
import { notFinite } from '../common/errors.js';
import type { PackedLayer, PackedLayout } from '../formats/packed-layer.js';
import type { TensorInfo } from '../io/safetensors.js';
import type { TensorStore } from '../io/tensor-store.js';
import { addon } from '../native/addon.js';
import type { Engine } from '../native/engine.js';
import { type Bytes, type Scope, withScope } from '../native/memory.js';
import type { WeightLayout } from '../native/operations.js';
import { readFloatRows } from './float-weights.js';
import type { Layer } from './graph.js';
import {
  describePackedLayer,
  describes,
  floatLayer,
  type LoadedLayer,
  loadFloatLayer,
  loadPackedLayer,
  residentBytes,
} from './loaded-layer.js';
import { readBytes } from './tensors.js';

export interface Destination {
  engine: Engine;
  /** Owns what the layer needs beside its weights. */
  scope: Scope;
  memory: Bytes;
  /** The weights are there already, from an image. */
  isFilled: boolean;
}

export interface LayerLoader {
  /** Of its memory. */
  bytes: number;
  load(to: Destination): Promise<LoadedLayer>;
}

/** A layer that another tool has stored. */
export interface ForeignLayer extends LayerLoader {
  /** As that tool names it, or `float`. */
  format: string;
  bits?: number;
  groupSize?: number;
  tensors: readonly TensorInfo[];
}

/** Widens to FP32. */
export function floatLoader(checkpoint: TensorStore, layer: Layer): LayerLoader {
  const load: LayerLoader['load'] = async ({ engine, memory, isFilled }) =>
    isFilled
      ? floatLayer({ format: 'float', rows: layer.outputs, columns: layer.inputs }, memory)
      : withScope(async (own) =>
          loadFloatLayer(engine, await readFloatRows(engine, own, checkpoint, layer), memory),
        );
  return { bytes: residentBytes(layer), load };
}

/** Weights of 16 bits stay so, and give the results of FP32. */
export function storedFloatLoader(checkpoint: TensorStore, layer: Layer): LayerLoader {
  const { name, dtype, file, bytes } = checkpoint.tensors.get(`${layer.name}.weight`)!;
  if (dtype === 'F32' || layer.transposed) return floatLoader(checkpoint, layer);
  const layout: WeightLayout = {
    format: dtype === 'F16' ? 'half' : 'bfloat16',
    rows: layer.outputs,
    columns: layer.inputs,
  };
  const load: LayerLoader['load'] = ({ engine, memory, isFilled }) =>
    withScope(async (own) => {
      const loaded = floatLayer(layout, memory);
      if (isFilled) return loaded;
      const floats = await readBytes(checkpoint, name, own.bytes(bytes));
      const [faults] = await engine.run('loadWeights', { weights: loaded.weights, floats });
      if (faults) throw notFinite(`${file}: the tensor "${name}"`);
      return loaded;
    });
  return { bytes: addon().weightBytes(layout), load };
}

/** `read` may leave out the parts that are not wanted. */
export function packedLoader(
  layout: PackedLayout,
  read: (scope: Scope, isWanted?: (part: string) => boolean) => Promise<PackedLayer>,
): LayerLoader {
  const load: LayerLoader['load'] = ({ engine, scope, memory, isFilled }) =>
    withScope(async (own) =>
      isFilled
        ? describePackedLayer(engine, scope, await read(own, (part) => describes(layout, part)), memory)
        : loadPackedLayer(engine, scope, await read(own), memory),
    );
  return { bytes: residentBytes(layout), load };
}
