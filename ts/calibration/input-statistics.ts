import { LowbitError } from '../common/errors.js';
import type { Engine } from '../native/engine.js';
import { type Matrix, Scope, withScope } from '../native/memory.js';
import { dampedFactor, readDiagonal, solveFactored } from '../quantizers/cholesky.js';
import { type Distribution, Histogram } from '../quantizers/distribution.js';
import type { Order } from '../quantizers/ordering.js';
import type { Feedback } from '../quantizers/error-feedback.js';
import { type InputTransform, transformKey, uploadTransform } from '../runtime/input-transform.js';
import type { ChannelStatistics } from '../transforms/smoothing.js';
import { orderFor, type SolvingUnits } from '../recipes/layer-layout.js';
import type { Needs } from '../recipes/needs.js';

/** With fewer tokens than channels the Hessian is singular, and feedback would trust directions it never saw. */
const SCARCE_DAMPING = 0.1;

/** The most tokens that are kept, for the steps that run the layer. */
export const SAMPLE_TOKENS = 2048;

export interface InputSource {
  name: string;
  width: number;
  /** How many will be added. */
  tokens: number;
  /** Gives the same inputs again, in matrices that may be overwritten. */
  replay(): AsyncIterable<Matrix>;
}

/** What calibration learns of one input. The layers that read it share this, and what is derived from it. */
export class InputStatistics {
  readonly name: string;
  readonly width: number;
  readonly tokens: number;
  readonly #scope = new Scope();
  /** The lower half of the sum of x x'. */
  readonly #products?: Matrix;
  readonly #largest: Matrix;
  /** The sums of squares so far, and those of one batch. */
  readonly #squares: Matrix;
  readonly #sample?: Matrix;
  #sampled = 0;
  #batches = 0;
  readonly #derived = new Map<string, Promise<unknown>>();

  constructor(
    private readonly engine: Engine,
    private readonly source: InputSource,
    needs: Needs,
  ) {
    ({ name: this.name, width: this.width, tokens: this.tokens } = source);
    if (needs.hessian) this.#products = this.#scope.spreadMatrix(this.width, this.width);
    if (needs.sample)
      this.#sample = this.#scope.spreadMatrix(Math.min(this.tokens, SAMPLE_TOKENS), this.width);
    this.#largest = this.#scope.matrix(1, this.width);
    this.#squares = this.#scope.matrix(2, this.width);
  }

  async add(inputs: Matrix): Promise<void> {
    const { engine } = this;
    const [total, dots] = [this.#squares.rowRange(0, 1), this.#squares.rowRange(1, 1)];
    const product = { left: inputs, right: inputs, transposeLeft: true, accumulate: true, lowerOnly: true };
    await Promise.all([
      this.#products && engine.run('multiply', { ...product, output: this.#products }),
      engine.run('columnMagnitudes', { input: inputs, largest: this.#largest }),
      engine.run('columnDots', { x: inputs, y: inputs, dots }),
      engine.run('combine', { a: 1, x: total, b: 1, y: dots, output: total }),
      this.#sample && this.#keepSome(inputs, this.#sample),
    ]);
  }

  /** Some of the inputs, untransformed. */
  sample(most: number = SAMPLE_TOKENS): Matrix {
    return this.#sample!.rowRange(0, Math.min(this.#sampled, most));
  }

  channels(): Promise<ChannelStatistics> {
    return this.#once('channels', async () => {
      const sums = this.#squares.rowRange(0, 1).read();
      if (!sums.every(Number.isFinite)) {
        throw new LowbitError(
          'NOT_FINITE',
          `The input of "${this.name}" holds NaN, infinity or values too large to square.`,
        );
      }
      return { largest: this.#largest.read(), meanSquares: sums.map((sum) => sum / this.tokens) };
    });
  }

  /** The Hessian of the transformed input, scaled so that its entries are near 1. */
  hessian(transform: InputTransform): Promise<Matrix> {
    return this.#once(`hessian ${transformKey(transform)}`, async () => {
      const { engine, width } = this;
      const { meanSquares } = await this.channels();
      const trace = meanSquares.reduce(
        (sum, square, channel) => sum + square / (transform.smoothing?.[channel] ?? 1) ** 2,
        0,
      );
      const hessian = this.#scope.spreadMatrix(width, width);
      await engine.run('combine', {
        a: Math.min(width / (trace * this.tokens), 1e30),
        x: this.#products!,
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
    transform: InputTransform,
    { order, damping }: { order: Order; damping: number },
    units: SolvingUnits,
    { warn, signal }: { warn(message: string): void; signal?: AbortSignal },
  ): Promise<Feedback> {
    return this.#once(
      `feedback ${transformKey(transform)} ${order} ${JSON.stringify(units)} ${damping}`,
      async () => {
        const hessian = await this.hessian(transform);
        const ordering = orderFor(units, order, await readDiagonal(this.engine, this.#scope, hessian));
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
      },
    );
  }

  /** Replaces `values` by inverse(H) `values`, for the damped sum H of x x'. */
  solve(values: Matrix, damping: number, signal?: AbortSignal): Promise<void> {
    return withScope(async (scope) => {
      await this.channels();
      const channels = Int32Array.from({ length: this.width }, (_, channel) => channel);
      const { factor } = await dampedFactor(this.engine, scope, this.#products!, {
        channels,
        damping,
        signal,
      });
      await solveFactored(this.engine, factor, values);
    });
  }

  /** The largest magnitude in the transformed input. */
  async largestAfter(transform: InputTransform): Promise<number> {
    const { largest } = await this.channels();
    const magnitudes = transform.hadamard
      ? (await this.distribution(transform)).values.map(Math.abs)
      : largest.map((magnitude, channel) => magnitude / (transform.smoothing?.[channel] ?? 1));
    return magnitudes.reduce((a, b) => Math.max(a, b));
  }

  /** Of all the transformed input. */
  distribution(transform: InputTransform): Promise<Distribution> {
    return this.#once(`distribution ${transformKey(transform)}`, () =>
      withScope(async (scope) => {
        await this.channels();
        const steps = uploadTransform(scope, transform, 'activations');
        const histogram = new Histogram(this.engine, scope);
        for await (const values of this.source.replay()) {
          if (steps) await this.engine.run('transformRows', { values, transform: steps });
          await histogram.add(values);
        }
        return histogram.read();
      }),
    );
  }

  release(): void {
    this.#scope.release();
  }

  /** Each batch starts a row later, so that every position in a window is kept equally often. The first is unusual. */
  async #keepSome(input: Matrix, sample: Matrix): Promise<void> {
    const stride = Math.ceil(this.tokens / sample.rows);
    const start = this.#batches++ % stride;
    const length = Math.min(Math.ceil((input.rows - start) / stride), sample.rows - this.#sampled);
    if (length <= 0) return;
    const output = sample.rowRange(this.#sampled, length);
    this.#sampled += length;
    await this.engine.run('gather', {
      input,
      rows: Int32Array.from({ length }, (_, at) => start + at * stride),
      output,
    });
  }

  #once<Result>(key: string, derive: () => Promise<Result>): Promise<Result> {
    if (!this.#derived.has(key)) this.#derived.set(key, derive());
    return this.#derived.get(key) as Promise<Result>;
  }
}
