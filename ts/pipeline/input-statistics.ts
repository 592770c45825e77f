import { LowbitError } from '../errors.js';
import type { Engine } from '../native/engine.js';
import { type Matrix, Scope, withScope } from '../native/memory.js';
import { LONGEST_SPAN } from '../native/operations.js';
import { dampedFactor, readDiagonal } from '../quantizers/cholesky.js';
import { type Order, orderChannels } from '../quantizers/ordering.js';
import type { Feedback } from '../quantizers/uniform.js';
import { type InputTransform, uploadTransform } from '../runtime/input-transform.js';
import type { ChannelStatistics } from '../transforms/smoothing.js';

/** With fewer tokens than channels the Hessian is singular, and feedback would trust directions it never saw. */
const SCARCE_DAMPING = 0.1;

/** What calibration learns of one input. The layers that read it share this, and what is derived from it. */
export class InputStatistics {
  tokens = 0;
  readonly #scope = new Scope();
  /** The lower half of the sum of x x'. */
  readonly #products: Matrix;
  readonly #largest: Matrix;
  readonly #derived = new Map<string, Promise<unknown>>();

  /** `replay` gives the same inputs again, in matrices that may be overwritten. */
  constructor(
    private readonly engine: Engine,
    readonly name: string,
    readonly width: number,
    private readonly replay: () => AsyncIterable<Matrix>,
  ) {
    this.#products = this.#scope.spreadMatrix(width, width);
    this.#largest = this.#scope.matrix(1, width);
  }

  async add(inputs: Matrix): Promise<void> {
    this.tokens += inputs.rows;
    const product = {
      left: inputs,
      right: inputs,
      output: this.#products,
      transposeLeft: true,
      accumulate: true,
      lowerOnly: true,
    };
    await Promise.all([
      this.engine.run('multiply', product),
      this.engine.run('columnMagnitudes', { input: inputs, largest: this.#largest }),
    ]);
  }

  channels(): Promise<ChannelStatistics> {
    return this.#once('channels', async () => {
      const sums = await readDiagonal(this.engine, this.#scope, this.#products);
      if (!sums.every(Number.isFinite)) {
        throw new LowbitError(
          'NOT_FINITE',
          `The input of "${this.name}" holds NaN, infinity or values too large to square.`,
        );
      }
      return { largest: this.#largest.read(), meanSquares: sums.map((sum) => sum / this.tokens) };
    });
  }

  /** The Hessian of the transformed input, scaled so that its entries are near 1. `key` identifies the transform. */
  hessian(key: string, transform: InputTransform): Promise<Matrix> {
    return this.#once(`hessian ${key}`, async () => {
      const { engine, width } = this;
      const { meanSquares } = await this.channels();
      const trace = meanSquares.reduce(
        (sum, square, channel) => sum + square / (transform.smoothing?.[channel] ?? 1) ** 2,
        0,
      );
      const hessian = this.#scope.spreadMatrix(width, width);
      await engine.run('combine', {
        a: Math.min(width / (trace * this.tokens), 1e30),
        x: this.#products,
        output: hessian,
      });
      await engine.run('mirrorLower', { matrix: hessian });
      await withScope(async (scope) => {
        const steps = uploadTransform(scope, transform, 'activations');
        if (!steps) return;
        // T H T' is symmetric: transform the rows, turn the result over, and transform the rows again.
        await engine.run('transformRows', { values: hessian, transform: steps });
        await engine.run('transpose', { input: hessian, output: hessian });
        await engine.run('transformRows', { values: hessian, transform: steps });
      });
      return hessian;
    });
  }

  feedback(
    key: string,
    transform: InputTransform,
    { order, groupSize, damping }: { order: Order; groupSize: number; damping: number },
    { warn, signal }: { warn(message: string): void; signal?: AbortSignal },
  ): Promise<Feedback> {
    return this.#once(`feedback ${key} ${order} ${groupSize} ${damping}`, async () => {
      const hessian = await this.hessian(key, transform);
      const ordering = orderChannels(
        await readDiagonal(this.engine, this.#scope, hessian),
        order,
        groupSize,
        LONGEST_SPAN,
      );
      const scarce = this.tokens < this.width;
      const first = scarce ? Math.max(damping, SCARCE_DAMPING) : damping;
      const result = await dampedFactor(this.engine, this.#scope, hessian, {
        channels: ordering.channels,
        damping: first,
        signal,
      });
      if (scarce) {
        warn(
          `Only ${this.tokens} calibration tokens for ${this.width} channels, so the damping is ${result.damping}. More text gives a better model.`,
        );
      } else if (result.damping > damping) {
        warn(`The Hessian of "${this.name}" is singular, so its damping was raised to ${result.damping}.`);
      }
      return { ordering, factor: result.factor };
    });
  }

  /** The largest magnitude in the transformed input. */
  largestAfter(key: string, transform: InputTransform): Promise<number> {
    return this.#once(`largest ${key}`, async () => {
      const { largest } = await this.channels();
      const magnitudes = transform.hadamard
        ? await this.#largestRotated(transform)
        : largest.map((magnitude, channel) => magnitude / (transform.smoothing?.[channel] ?? 1));
      return magnitudes.reduce((a, b) => Math.max(a, b));
    });
  }

  release(): void {
    this.#scope.release();
  }

  #largestRotated(transform: InputTransform): Promise<Float32Array> {
    return withScope(async (scope) => {
      const steps = uploadTransform(scope, transform, 'activations')!;
      const largest = scope.matrix(1, this.width);
      for await (const values of this.replay()) {
        await this.engine.run('transformRows', { values, transform: steps });
        await this.engine.run('columnMagnitudes', { input: values, largest });
      }
      return largest.read();
    });
  }

  #once<Result>(key: string, derive: () => Promise<Result>): Promise<Result> {
    if (!this.#derived.has(key)) this.#derived.set(key, derive());
    return this.#derived.get(key) as Promise<Result>;
  }
}
