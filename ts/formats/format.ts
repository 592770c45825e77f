// All that the rest of lowbit knows of a weight format. table.ts lists the formats.
import type { MinifloatName } from '../codecs/minifloat.js';
import type { Engine } from '../native/engine.js';
import type { Handle } from '../native/handles.js';
import type { BlockFields } from '../native/jobs.js';
import type { Scope } from '../native/memory.js';
import type { WeightLayout } from '../native/operations.js';
import type { GridSettings } from '../quantizers/scale-search.js';
import type { WeightProblem } from './problem.js';
import type { FormatSettings } from './settings.js';
import type { PackedShape, Parts, StoredPart } from './shape.js';

/** How the kernels hold a format. lib/core/layout.h and cpu/packing.h describe the fields. */
export interface KernelForm extends Omit<WeightLayout, 'rows' | 'columns'> {
  /** Multiplies every row's scale. */
  rowFactor?: number;
  /** For a codebook that the file does not hold. */
  levels?: Int8Array;
  overflow?: number;
  largestCode?: number;
}

/** A format's tensors in a file, and their way into the kernels. */
export interface Storage {
  /** Longer groups could overflow a 32-bit sum. */
  longestGroup: number;
  /** Groups are multiples of this. */
  groupUnit: number;
  /** Whether a weight may take any number of bits from 1 to 8. Otherwise it takes one of CODE_BITS. */
  fractionalBits?: boolean;
  /** Set where the kernels multiply by the weights but cannot look a row up, as an embedding and a tied head must. */
  decoderLayersOnly?: boolean;
  parts(shape: PackedShape): StoredPart[];
  /** The shape with the most bytes, if the solver settles how many there are. */
  largestShape?(shape: PackedShape): Partial<PackedShape>;
  /** Why a file cannot hold such a layer, if it cannot. */
  fault?(shape: PackedShape): string | undefined;
  /** One, or two whose weights add up. */
  kernelForms(shape: PackedShape): KernelForm[];
  /** The parts of each of those, if they are not the stored ones. */
  kernelParts?(engine: Engine, scope: Scope, shape: PackedShape, parts: Parts): Promise<Parts[]>;
  /** Where the fields lie, if its form is blocks. */
  blockFields?(shape: PackedShape, parts: Parts): BlockFields;
  /** Weights that run as lookups beside the product, if the layer has any. `rowScales` has its corrections folded in. */
  loadSparsePart?(
    engine: Engine,
    scope: Scope,
    layer: { shape: PackedShape; parts: Parts; rowScales(factor: number): Float32Array },
  ): Promise<Handle | undefined>;
}

/** What the solver must keep together: the channels of a group, and within it those of a vector. */
export interface SolvingUnits {
  groupSize: number;
  dimensions: number;
  /** Set if the channels are solved as this many interleaved runs, each from its start, whatever the recipe's order. */
  runs?: number;
}

export interface GgufEncoding {
  /** GGUF's number for the type, and for a file that is mostly of it. */
  id: number;
  fileType: number;
  /** Of a block. */
  weights: number;
  bytes: number;
  /** The rows are whole blocks. */
  encode(shape: PackedShape, parts: Parts): Uint8Array;
}

export interface Format<Name extends string = never> extends Storage {
  /** Settings that naming the format sets, and that a recipe cannot change. */
  fixed?: { bits: number; groupSize: number; symmetric: boolean };
  /** Other settings that naming the format sets, unless the recipe gives them too. */
  implied?: { [Axis in keyof FormatSettings]?: Partial<FormatSettings[Axis]> } & {
    transforms?: { hadamard: boolean };
  };
  /** The format of the layers whose inputs are no multiple of `inputs`. */
  fallback?: { inputs: number; format: Name };
  /** Why the settings cannot work, if they cannot. */
  conflict(settings: FormatSettings, name: string): string | undefined;
  /** The format's own fields of a layer's shape. `searched` is the one of `minifloats` that a search has chosen. */
  shapeFor?(settings: FormatSettings, common: PackedShape, searched?: MinifloatName): Partial<PackedShape>;

  /** Fills the problem's parts. Any that it replaces belong to `scope`. */
  solve(problem: WeightProblem, scope: Scope): Promise<void>;
  /** Whether that reads the Hessian, apart from error feedback. */
  readsHessian(settings: FormatSettings): boolean;
  /** Set if no row's codes depend on another row, so that any rows can be solved as a layer of their own. */
  solvesRowsApart?: boolean;
  /** If they are not the groups, and single weights. */
  solvingUnits?(shape: PackedShape): SolvingUnits;
  /** Of a format whose rows can be rounded on trial, in a search on the layer's output. */
  grids?(scope: Scope, shape: PackedShape, settings: FormatSettings): GridSettings;
  /** The minifloats that such a search tries, if the codes are minifloats. */
  minifloats?(settings: FormatSettings): MinifloatName[];
  /** Whether training can round to it. Its levels are then its minifloat's, or else the odd numbers. */
  trainable?(settings: FormatSettings): boolean;

  /** Absent where an export would have to round again. */
  gguf?: GgufEncoding;
  /** The widths that compressed-tensors takes as they are. The parts must be those of `integer`. */
  compressedTensorsBits?: readonly number[];
}
