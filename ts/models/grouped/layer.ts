// What GPTQ, AWQ and compressed-tensors share: weight = scale * (code - zero), with a scale for each group of inputs.
import { LowbitError } from '../../common/errors.js';
import { CHUNK_COLUMNS, SLAB_COLUMNS } from '../../common/native-constants.js';
import type { TensorInfo } from '../../io/safetensors.js';
import type { TensorStore } from '../../io/tensor-store.js';
import { addon } from '../../native/addon.js';
import type { BitField, FloatType } from '../../native/jobs.js';
import { type Scope, withScope } from '../../native/memory.js';
import type { WeightLayout } from '../../native/operations.js';
import { type BlockInput, blockLayer } from '../../runtime/block-layer.js';
import type { Layer } from '../../runtime/graph.js';
import type { ForeignLayer } from '../../runtime/layer-loader.js';
import { readBytes } from '../../runtime/tensors.js';

export interface StoredField extends Omit<BitField, 'bytes' | 'bits' | 'columnsEach'> {
  tensor: TensorInfo;
}

export interface GroupedLayer {
  format: string;
  bits: number;
  groupSize: number;
  codes: StoredField;
  scales: StoredField;
  /** Without them, the zero is the middle code. */
  zeros?: StoredField;
  /** Each input's group, if they are not in order. */
  groups?: TensorInfo;
  /** Tensors that belong to the layer, and are not needed here. */
  others?: readonly TensorInfo[];
  scaling?(): Promise<BlockInput['scaling']>;
}

/** Inputs in the order of their groups, which must all be full but the last. Nothing if that is their own order. */
async function channelsOf(
  checkpoint: TensorStore,
  info: TensorInfo,
  groupSize: number,
): Promise<Int32Array | undefined> {
  const groups = new Int32Array(info.shape[0]!);
  await checkpoint.read(info.name, (chunk, offset) => new Uint8Array(groups.buffer).set(chunk, offset));
  const fits = (group: number, place: number): boolean => group === Math.floor(place / groupSize);
  // compressed-tensors marks a list that was never filled.
  if (groups.every(fits) || groups.every((group) => group === -1)) return undefined;
  const channels = Int32Array.from(groups.keys()).toSorted((a, b) => groups[a]! - groups[b]! || a - b);
  if (channels.every((channel, place) => fits(groups[channel]!, place))) return channels;
  throw new LowbitError(
    'INVALID_CHECKPOINT',
    `${info.file}: expected "${info.name}" to put ${groupSize} inputs in each group.`,
  );
}

function spanOf(checkpoint: TensorStore, { name, inputs }: Layer, groupSize: number): number {
  if (groupSize >= inputs) return SLAB_COLUMNS;
  // The largest power of two that divides it.
  if (groupSize % CHUNK_COLUMNS === 0) return Math.min(groupSize & -groupSize, SLAB_COLUMNS);
  throw new LowbitError(
    'UNSUPPORTED_MODEL',
    `${checkpoint.folder}: "${name}" has groups of ${groupSize}, and lowbit runs only multiples of ${CHUNK_COLUMNS}.`,
  );
}

export function groupedLayer(checkpoint: TensorStore, layer: Layer, stored: GroupedLayer): ForeignLayer {
  const { format, bits, groupSize, codes, scales, zeros, groups, others = [] } = stored;
  const span = spanOf(checkpoint, layer, groupSize);
  const scaleType = scales.tensor.dtype as FloatType;
  const layout: WeightLayout = {
    format: 'blocks',
    rows: layer.outputs,
    columns: layer.inputs,
    bits,
    groupSize: span,
    scaleType,
    hasZeros: !!zeros,
  };
  const read = async (
    scope: Scope,
    { tensor, ...field }: StoredField,
    width: number,
    columnsEach: number,
  ): Promise<BitField> => ({
    ...field,
    bytes: await readBytes(checkpoint, tensor.name, scope.bytes(tensor.bytes)),
    bits: width,
    columnsEach,
  });
  const load: ForeignLayer['load'] = (to) =>
    withScope(async (scope) => {
      const channels = groups && (await channelsOf(checkpoint, groups, groupSize));
      if (channels && layer.role !== 'block' && layer.name !== 'lm_head')
        throw new LowbitError(
          'UNSUPPORTED_MODEL',
          'lowbit cannot look rows up in a table with an order of activations.',
        );
      const loaded = blockLayer(to, layout, { span, channels, scaling: await stored.scaling?.() });
      if (to.isFilled) return loaded;
      await to.engine.run('loadBlockFields', {
        weights: loaded.weights,
        channels,
        codes: await read(scope, codes, bits, 1),
        scales: await read(scope, scales, scaleType === 'F32' ? 32 : 16, groupSize),
        zeros: zeros && (await read(scope, zeros, bits, groupSize)),
      });
      return loaded;
    });
  const tensors = [codes.tensor, scales.tensor, zeros?.tensor, groups, ...others].filter(
    (info) => info !== undefined,
  );
  return { format, bits, groupSize, tensors, bytes: addon().weightBytes(layout), load };
}

/** Of a layer with so many groups. A size in the config may leave the last one short. */
export function groupSizeOf(
  inputs: number,
  groups: number,
  declared: readonly (number | null | undefined)[],
): number {
  return (
    declared.find((size) => size! > 0 && Math.ceil(inputs / size!) === groups) ??
    Math.ceil(inputs / Math.max(groups, 1))
  );
}

export function wordsFor(count: number, bits: number): number {
  return Math.ceil((count * bits) / 32);
}
