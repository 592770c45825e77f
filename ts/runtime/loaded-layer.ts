// One layer's weights in the layout that kernels read.
import { readBfloats } from '../codecs/bfloat.js';
import { pyramidsOf } from '../codecs/pyramid-code.js';
import { fitsInt8, scalarGrid } from '../codecs/scalar-grid.js';
import { LowbitError } from '../common/errors.js';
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
import type { FloatRows } from './float-weights.js';
import { transformKey, uploadTransform } from './input-transform.js';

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

export function floatLayer(layout: WeightLayout, { handle, offset }: Bytes): LoadedLayer {
  return { weights: { ...layout, handle, offset }, input: { integerInput: false }, inputKey: layout.format };
}

/** `values` is [outputs, inputs]. */
export async function loadFloatMatrix(engine: Engine, values: Matrix, memory: Bytes): Promise<LoadedLayer> {
  const layer = floatLayer({ format: 'float', rows: values.rows, columns: values.columns }, memory);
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
  return floatLayer(weightLayouts(rows)[0]!, memory);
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

function placedWeights(layout: PackedLayout, { handle, offset }: Bytes): (Weights & KernelForm)[] {
  const [first, second] = weightLayouts(layout) as [WeightLayout & KernelForm, WeightLayout?];
  const next = second ? [{ ...second, handle, offset: offset + addon().weightBytes(first) }] : [];
  return [{ ...first, handle, offset }, ...next];
}

/** Writes the weights into `memory`, in the kernels' layout. */
export function repackLayer(engine: Engine, packed: PackedLayer, memory: Bytes): Promise<unknown> {
  const { layout, parts } = packed;
  const { blockFields, kernelParts } = FORMATS[layout.format];
  const placed = placedWeights(layout, memory);
  return withScope(async (scope) => {
    if (placed[0]!.format === 'blocks') {
      const scales = scope.vector(rowScales(packed, parts, 1));
      await engine.run('loadBlockFields', {
        ...blockFields!(layout, parts),
        weights: placed[0]!,
        rowScales: scales,
      });
      return;
    }
    const partsOfEach = (await kernelParts?.(engine, scope, layout, parts)) ?? [parts];
    for (const [index, weights] of placed.entries()) {
      const { levels, overflow, largestCode, rowFactor = 1 } = weights;
      const own = partsOfEach[index]!;
      const stored: Parts = { ...own, row_scales: scope.copyOf(rowScales(packed, own, rowFactor)) };
      if (levels) stored.levels = scope.copyOf(levels);
      await engine.run('loadWeights', { weights, stored, overflow, largestCode });
    }
  });
}

/** Whether `describePackedLayer` reads this part. */
export function describes({ format }: PackedLayout, part: string): boolean {
  return !!FORMATS[format].loadSparsePart || ['smoothing', 'input_scale', 'bias_correction'].includes(part);
}

/** For weights that `repackLayer` writes into `memory`, or has written. */
export async function describePackedLayer(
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
  const [weights, remainder] = placedWeights(layout, memory) as [Weights, Weights?];

  const {
    hadamard,
    hadamardOrder,
    activations,
    activationClip: clip,
    activationGrid = 'int8',
    activationPyramids: groups,
    inputs,
  } = layout;
  const transform = { width: inputs, smoothing, hadamard, hadamardOrder, seed };
  const pyramids = groups && pyramidsOf(inputs, groups.groupSize, groups.bits);
  const quantizer =
    activations === 'float' || pyramids
      ? undefined
      : {
          grid: scalarGrid(activationGrid),
          scale,
          clip,
          groupSize: layout.activationGroup,
          perSpan: layout.activationBlocks,
        };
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
    inputKey: JSON.stringify([
      transformKey(transform),
      pyramids,
      quantizer,
      weights.format,
      weights.groupSize,
    ]),
    biasCorrection,
  };
}

export async function loadPackedLayer(
  engine: Engine,
  scope: Scope,
  packed: PackedLayer,
  memory: Bytes,
): Promise<LoadedLayer> {
  const layer = await describePackedLayer(engine, scope, packed, memory);
  await repackLayer(engine, packed, memory);
  return layer;
}
