import type { Span } from '../common/spans.js';
import type { Engine } from '../native/engine.js';
import type { Matrix } from '../native/memory.js';
import type { Feedback } from '../quantizers/error-feedback.js';
import type { FormatSettings } from './settings.js';
import type { PackedShape, Parts, StoredPart } from './shape.js';

/** Some output channels, both ways round. The next piece overwrites them, and so may its user. */
export interface WeightPiece extends Span {
  /** A row for each output channel. */
  values: Matrix;
  /** A row for each input channel. */
  weights: Matrix;
}

/** What a format's solver is given, once a layer's shape and transform are settled. */
export interface WeightProblem {
  engine: Engine;
  /** Reads the transformed weights again, times a factor. */
  pieces(factor?: number): AsyncIterable<WeightPiece>;
  /** The solver sets the fields that depend on its result. */
  shape: PackedShape;
  /** The format's own parts, and the memory to fill. */
  stored: readonly StoredPart[];
  parts: Parts;
  settings: FormatSettings;
  seed: number;
  /** Whether a Hadamard transform has made the weights near Gaussian. */
  rotated: boolean;
  hessian?: Matrix;
  feedback: Feedback;
  /** The clipping ratios that a search has chosen for the rows. */
  shrinks?: Float32Array;
  signal?: AbortSignal;
}
