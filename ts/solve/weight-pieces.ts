import { evenSpans } from '../common/spans.js';
import type { WeightPiece } from '../formats/problem.js';
import { pieceRows } from '../formats/shape.js';
import type { Matrix, Scope } from '../native/memory.js';
import type { Transform } from '../native/operations.js';
import type { FloatRows } from '../runtime/float-weights.js';
import type { Solver } from './context.js';

/** Output channels are independent, so a large layer is handled a piece at a time. */
export class WeightPieces {
  /** The most output channels in a piece. */
  readonly size: number;
  readonly #byOutput: Matrix;
  readonly #byInput: Matrix;

  /** With `tokens`, a piece's outputs for that many are no larger than a piece either. Only work that treats rows apart may
   * give `threads`, since any other could then depend on their number. */
  constructor(
    private readonly solver: Solver,
    scope: Scope,
    readonly rows: FloatRows,
    tokens: number = 0,
    threads: number = 1,
  ) {
    this.size = pieceRows({ outputs: rows.outputs, inputs: Math.max(rows.inputs, tokens) }, threads);
    this.#byOutput = scope.spreadMatrix(this.size, rows.inputs);
    this.#byInput = scope.spreadMatrix(rows.inputs, this.size);
  }

  /** Reads one piece, transformed and then multiplied by `factor`. */
  async read(first: number, count: number, transform?: Transform, factor: number = 1): Promise<WeightPiece> {
    const { engine, signal } = this.solver;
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
