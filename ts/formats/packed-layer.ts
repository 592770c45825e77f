import type { Bytes, Scope } from '../native/memory.js';
import { type PackedShape, partBytes, type StoredPart } from './format.js';
import { type FormatName, FORMATS } from './table.js';

/** All that is needed to read and run a layer's stored tensors. How they were found is the recipe's matter. */
export interface Encoding {
  format: FormatName;
  bits: number;
  groupSize: number;
  /** Inputs are divided by the part `smoothing`; the weights were multiplied by it. */
  smoothing: boolean;
  hadamard: boolean;
  /** A static scale is the part `input_scale`. */
  activations: 'float' | 'per-token' | 'static';
}

export type PackedLayout = Encoding & PackedShape;

export interface PackedLayer {
  layout: PackedLayout;
  /** Of the Hadamard signs. */
  seed: number;
  parts: Record<string, Bytes>;
}

export function storedParts(layout: PackedLayout): StoredPart[] {
  const parts = FORMATS[layout.format].parts(layout);
  if (layout.smoothing) parts.push({ part: 'smoothing', dtype: 'BF16', shape: [layout.inputs] });
  if (layout.activations === 'static') parts.push({ part: 'input_scale', dtype: 'F32', shape: [1] });
  return parts;
}

export function storedBytes(layout: PackedLayout): number {
  return storedParts(layout).reduce((sum, part) => sum + partBytes(part), 0);
}

export function allocateLayer(scope: Scope, layout: PackedLayout, seed: number): PackedLayer {
  const parts = storedParts(layout).map((part) => [part.part, scope.bytes(partBytes(part))]);
  return { layout, seed, parts: Object.fromEntries(parts) };
}

/** The format's own parts, for some output channels. */
export function partRows(
  { layout, parts }: PackedLayer,
  first: number,
  count: number,
): Record<string, Bytes> {
  const ranges = FORMATS[layout.format].parts(layout).map(({ part }) => {
    const rowBytes = parts[part]!.size / layout.outputs;
    return [part, parts[part]!.range(first * rowBytes, count * rowBytes)];
  });
  return Object.fromEntries(ranges);
}

export function readSmoothing({ layout, parts }: PackedLayer): Float32Array | undefined {
  const halves = parts.smoothing?.read(new Uint16Array(layout.inputs));
  return halves && new Float32Array(Uint32Array.from(halves, (bits) => bits << 16).buffer);
}

/** Drops the low 16 bits. Whoever applies the factors reads them back first. */
export function writeSmoothing({ parts }: PackedLayer, factors: Float32Array): void {
  parts.smoothing!.write(Uint16Array.from(new Uint32Array(factors.buffer), (bits) => bits >>> 16));
}
