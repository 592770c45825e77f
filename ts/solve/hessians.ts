import { vectorOf } from '../codecs/codebook.js';
import type { SolvingUnits } from '../formats/format.js';
import type { Engine } from '../native/engine.js';
import { type Matrix, Scope, withScope } from '../native/memory.js';
import { LONGEST_SPAN } from '../native/operations.js';
import { factorDamped, permuteInPlace, readDiagonal } from '../quantizers/cholesky.js';
import type { Feedback } from '../quantizers/error-feedback.js';
import { type Order, orderChannels, type Ordering, orderInRuns } from '../quantizers/ordering.js';
import { type InputTransform, transformKey, uploadTransform } from '../runtime/input-transform.js';
import { driftFactor } from './drift-change.js';
import type { InputStatistics } from './request.js';

/** With fewer tokens than channels the Hessian is singular, and feedback would trust directions it never saw. */
const SCARCE_DAMPING = 0.1;

export function orderFor(
  { groupSize, dimensions, runs }: SolvingUnits,
  order: Order,
  importance: Float32Array,
): Ordering {
  if (runs) return orderInRuns(importance.length, runs, LONGEST_SPAN);
  return orderChannels(importance, order, groupSize, LONGEST_SPAN, (channel) =>
    vectorOf(channel, dimensions),
  );
}

/** The Hessians of one input and their factors, each computed once. Sharing them between layers changes no result. */
export class Hessians {
  readonly #scope = new Scope();
  readonly #derived = new Map<string, Promise<unknown>>();

  constructor(
    private readonly engine: Engine,
    readonly statistics: InputStatistics,
    /** Whether it keeps the drift's factor too, for further rows of one layer. */
    readonly keepsAll = false,
  ) {}

  /** The Hessian of the transformed input, scaled so that its entries are near 1. */
  hessian(transform: InputTransform): Promise<Matrix> {
    return this.#once(`hessian ${transformKey(transform)}`, async () => {
      const hessian = this.#square();
      await this.#fill(hessian, transform);
      return hessian;
    });
  }

  feedback(
    transform: InputTransform,
    { order, damping }: { order: Order; damping: number },
    units: SolvingUnits,
    signal?: AbortSignal,
  ): Promise<Feedback & { warning?: string }> {
    return this.#once(
      `feedback ${transformKey(transform)} ${order} ${JSON.stringify(units)} ${damping}`,
      async () => {
        const { name, tokens } = this.statistics;
        const { engine } = this;
        // The factor takes the Hessian's own place, which on a wide layer spares gigabytes.
        const factor = this.#square();
        await this.#fill(factor, transform);
        const diagonal = await readDiagonal(engine, this.#scope, factor);
        const ordering = orderFor(units, order, diagonal);
        const { channels } = ordering;
        let attempts = 0;
        const fill = async (): Promise<void> => {
          if (attempts++ > 0) await this.#fill(factor, transform);
          await permuteInPlace(engine, factor, channels);
        };
        const scarce = tokens < factor.rows;
        const factoring = { channels, damping: scarce ? Math.max(damping, SCARCE_DAMPING) : damping, signal };
        const { damping: used } = await factorDamped(engine, { factor, diagonal, fill }, factoring);
        if (!scarce && used === damping) return { ordering, factor };
        const warning = scarce
          ? `Only ${tokens} calibration tokens for ${factor.rows} channels, so the damping is ${used}. More calibration gives a better model.`
          : `The Hessian of "${name}" is singular, so its damping was raised to ${used}.`;
        return { ordering, factor, warning };
      },
    );
  }

  driftFactor(signal?: AbortSignal): Promise<Matrix> {
    return this.#once('drift', () =>
      driftFactor({ engine: this.engine, signal }, this.#scope, this.statistics),
    );
  }

  release(): void {
    this.#scope.release();
  }

  #square(): Matrix {
    const width = this.statistics.meanSquares.length;
    return this.#scope.spreadMatrix(width, width);
  }

  async #fill(hessian: Matrix, transform: InputTransform): Promise<void> {
    const { engine } = this;
    const { meanSquares, tokens, products } = this.statistics;
    const width = meanSquares.length;
    const trace = meanSquares.reduce(
      (sum, square, channel) => sum + square / (transform.smoothing?.[channel] ?? 1) ** 2,
      0,
    );
    await engine.run('combine', {
      a: Math.min(width / (trace * tokens), 1e30),
      x: products!,
      output: hessian,
    });
    await engine.run('mirrorLower', { matrix: hessian });
    await withScope(async (scope) => {
      const uploaded = uploadTransform(scope, transform, 'activations');
      if (!uploaded) return;
      // T H T' is symmetric: transform the rows, turn the result over, and transform the rows again.
      await engine.run('transformRows', { values: hessian, transform: uploaded });
      await engine.run('transpose', { input: hessian, output: hessian });
      await engine.run('transformRows', { values: hessian, transform: uploaded });
    });
  }

  #once<Result>(key: string, derive: () => Promise<Result>): Promise<Result> {
    if (!this.#derived.has(key)) this.#derived.set(key, derive());
    return this.#derived.get(key) as Promise<Result>;
  }
}
