import { dividesAsOrder } from '../codecs/hadamard.js';
import type { GridName } from '../codecs/scalar-grid.js';
import type { Scope } from '../native/memory.js';
import {
  isCodeWidth,
  type PackedShape,
  partBytes,
  type Parts,
  sliceParts,
  type StoredPart,
} from './shape.js';
import { type FormatName, FORMATS } from './table.js';

/** All that is needed to read and run a layer's stored tensors. How they were found is the recipe's matter. */
export interface Encoding extends Omit<PackedShape, 'outputs' | 'inputs'> {
  format: FormatName;
  /** Inputs are divided by the part `smoothing`; the weights were multiplied by it. */
  smoothing: boolean;
  hadamard: boolean;
  /** One Hadamard matrix of this order, repeated. If absent, two of a power of two overlap. */
  hadamardOrder?: number;
  /** A static scale is the part `input_scale`. */
  activations: 'float' | 'per-token' | 'static';
  /** What activations that are not floats are rounded to; `int8` if absent. */
  activationGrid?: GridName;
  /** The part of a token's largest magnitude that its scale reaches; 1 if absent. */
  activationClip?: number;
  /** Each group of this many inputs has a whole multiple of the token's scale. */
  activationGroup?: number;
  /** In place of a grid: the pyramids that each token's groups are rounded to. */
  activationPyramids?: { bits: number; groupSize: number };
  /** Outputs are multiplied by 1 + `scale_correction`, and `bias_correction` is added. */
  correction?: 'layer' | 'channel';
}

export type PackedLayout = Encoding & PackedShape;

export interface PackedLayer {
  layout: PackedLayout;
  /** Of the Hadamard signs. */
  seed: number;
  parts: Parts;
}

/** Why a file cannot hold such a layer, if it cannot. */
export function layoutFault(layout: PackedLayout): string | undefined {
  const { groupUnit, fractionalBits, fault, blockFields } = FORMATS[layout.format];
  if (!fractionalBits && !isCodeWidth(layout.bits)) return `there are no codes of ${layout.bits} bits`;
  if (layout.groupSize % groupUnit !== 0 && layout.groupSize < layout.inputs)
    return `its group size is no multiple of ${groupUnit}`;
  if (layout.hadamardOrder && !dividesAsOrder(layout.inputs, layout.hadamardOrder))
    return `no Hadamard matrix of order ${layout.hadamardOrder} covers its inputs`;
  if (
    layout.activationGroup &&
    (layout.activations !== 'per-token' || layout.activationGrid?.startsWith('e'))
  )
    return 'groups of activations need integers and a scale for each token';
  if (
    layout.activationBlocks &&
    (!blockFields || layout.activations !== 'per-token' || layout.activationGrid || layout.activationGroup)
  )
    return "a scale for each block of activations needs INT8, and one of GGUF's types";
  return fault?.(layout);
}

export function storedParts(layout: PackedLayout): StoredPart[] {
  const parts = FORMATS[layout.format].parts(layout);
  const { inputs, outputs, correction } = layout;
  if (layout.smoothing) parts.push({ part: 'smoothing', dtype: 'BF16', shape: [inputs], shared: true });
  if (layout.activations === 'static')
    parts.push({ part: 'input_scale', dtype: 'F32', shape: [1], shared: true });
  if (correction) {
    const shared = correction === 'layer';
    parts.push(
      { part: 'scale_correction', dtype: 'BF16', shape: [shared ? 1 : outputs], shared },
      { part: 'bias_correction', dtype: 'BF16', shape: [outputs] },
    );
  }
  return parts;
}

export function storedBytes(layout: PackedLayout): number {
  return storedParts(layout).reduce((sum, part) => sum + partBytes(part), 0);
}

export function allocateLayer(scope: Scope, layout: PackedLayout, seed: number): PackedLayer {
  const parts = storedParts(layout).map((part) => [part.part, scope.bytes(partBytes(part))]);
  return { layout, seed, parts: Object.fromEntries(parts) };
}

/** Some output channels, in the same memory. `first` starts a row of every part. */
export function sliceLayer({ layout, seed, parts }: PackedLayer, first: number, count: number): PackedLayer {
  return {
    layout: { ...layout, outputs: count },
    seed,
    parts: sliceParts(storedParts(layout), parts, { first, count }),
  };
}

/** Why a layer in this role cannot have the format, if it cannot. */
export function roleFault(format: FormatName, role: string): string | undefined {
  return FORMATS[format].decoderLayersOnly && role !== 'block'
    ? `only the decoder layers can have ${format} weights`
    : undefined;
}
