import { evenSpans } from '../common/spans.js';
import type { PackedLayer } from '../formats/packed-layer.js';
import type { Engine } from '../native/engine.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import type { Transform } from '../native/operations.js';
import type { Feedback } from '../quantizers/error-feedback.js';
import type { LayerSettings } from '../recipes/schema.js';
import { type FloatRows, pieceRows } from '../runtime/tensors.js';

/** Some output channels, both ways round. The next piece overwrites them, and so may its user. */
export interface WeightPiece {
  first: number;
  count: number;
  /** A row for each output channel. */
  values: Matrix;
  /** A row for each input channel. */
  weights: Matrix;
}

/** Output channels are independent, so a large layer is handled a piece at a time. */
export class WeightPieces {
  /** The most output channels in a piece. */
  readonly size: number;
  readonly #byOutput: Matrix;
  readonly #byInput: Matrix;

  /** With `tokens`, a piece's outputs for that many are no larger than a piece either. */
  constructor(
    private readonly context: { engine: Engine; signal?: AbortSignal },
    scope: Scope,
    readonly rows: FloatRows,
    tokens: number = 0,
  ) {
    this.size = pieceRows({ outputs: rows.outputs, inputs: Math.max(rows.inputs, tokens) });
    this.#byOutput = scope.spreadMatrix(this.size, rows.inputs);
    this.#byInput = scope.spreadMatrix(rows.inputs, this.size);
  }

  /** Reads one piece, transformed and then multiplied by `factor`. */
  async read(first: number, count: number, transform?: Transform, factor: number = 1): Promise<WeightPiece> {
    const { engine, signal } = this.context;
    signal?.throwIfAborted();
    const [values, weights] = [this.#byOutput.rowRange(0, count), this.#byInput.columnRange(0, count)];
    await this.rows.read(first, values);
    if (transform) await engine.run('transformRows', { values, transform });
    if (factor !== 1) await engine.run('combine', { a: factor, x: values, output: values });
    await engine.run('transpose', { input: values, output: weights });
    return { first, count, values, weights };
  }

  async *all(transform?: Transform, factor?: number): AsyncGenerator<WeightPiece> {
    for (const { first, count } of evenSpans(this.rows.outputs, this.size))
      yield await this.read(first, count, transform, factor);
  }
}

/** What a format's solver is given, once a layer's layout and transform are settled. */
export interface WeightProblem {
  engine: Engine;
  /** Reads the transformed weights again, times a factor. */
  pieces(factor?: number): AsyncIterable<WeightPiece>;
  /** Its parts are to be filled. */
  packed: PackedLayer;
  settings: LayerSettings;
  hessian?: Matrix;
  feedback: Feedback;
  /** The clipping ratios that a search has chosen for the rows. */
  shrinks?: Float32Array;
  signal?: AbortSignal;
}

/** The largest magnitude of each column. */
export function largestOf(engine: Engine, input: Matrix): Promise<Float32Array> {
  return withScope(async (scope) => {
    const largest = scope.matrix(1, input.columns);
    await engine.run('columnMagnitudes', { input, largest });
    return largest.read();
  });
}

/** The Euclidean norm of each column. Columns are first brought near 1, so that no square overflows or vanishes. */
export function normsOf(engine: Engine, input: Matrix): Promise<Float32Array> {
  return withScope(async (scope) => {
    const largest = (await largestOf(engine, input)).map((magnitude) => Math.max(magnitude, 2 ** -120));
    const [values, dots] = [scope.spreadMatrix(input.rows, input.columns), scope.matrix(1, input.columns)];
    const scales = scope.vector(largest.map((magnitude) => 1 / magnitude));
    await engine.run('combine', { a: 1, x: input, output: values });
    await engine.run('transformRows', { values, transform: { scales, hadamard: false } });
    await engine.run('columnDots', { x: values, y: values, dots });
    return dots.read().map((square, column) => Math.sqrt(square) * largest[column]!);
  });
}
