import { LowbitError } from '../common/errors.js';
import type { PackedLayer } from '../formats/packed-layer.js';
import type { Engine } from '../native/engine.js';
import { type Matrix, Scope, withScope } from '../native/memory.js';
import { type Distribution, Histogram } from '../quantizers/distribution.js';
import { type Needs, needsDistribution } from '../recipes/needs.js';
import { type InputTransform, transformKey, uploadTransform } from '../runtime/input-transform.js';
import type { SolveContext, Solver } from '../solve/context.js';
import { Hessians } from '../solve/hessians.js';
import { type AddProduct, productsOn } from '../solve/pool.js';
import type { InputStatistics, SolveRequest, SolveResult } from '../solve/request.js';
import { searchLayer, solveLayer } from '../solve/solve-layer.js';

/** The most tokens that are kept, for the searches and corrections that run the layer. */
export const SAMPLE_TOKENS = 2048;

export interface InputSource {
  name: string;
  width: number;
  /** How many will be added. */
  tokens: number;
  /** Gives the same inputs again, in matrices that may be overwritten. */
  replay(): AsyncIterable<Matrix>;
}

/** Gathers the statistics of one input, and then has the layers that read it solved. */
export class CalibratedInput {
  readonly #scope = new Scope();
  readonly #products?: Matrix;
  readonly #largest: Matrix;
  /** The sums of squares so far, and those of one batch. */
  readonly #squares: Matrix;
  readonly #sample?: Matrix;
  #sampled = 0;
  #batches = 0;
  #hessians?: Hessians;
  readonly #distributions = new Map<string, Distribution>();

  constructor(
    private readonly engine: Engine,
    private readonly source: InputSource,
    needs: Needs,
    private readonly addProduct: AddProduct = productsOn(engine),
  ) {
    const { width, tokens } = source;
    if (needs.hessian) this.#products = this.#scope.lowerHalf(width);
    if (needs.sample) this.#sample = this.#scope.spreadMatrix(Math.min(tokens, SAMPLE_TOKENS), width);
    this.#largest = this.#scope.matrix(1, width);
    this.#squares = this.#scope.matrix(2, width);
  }

  /** In the Hessian, `weighted` takes the place of the inputs. */
  async add(inputs: Matrix, weighted: Matrix = inputs): Promise<void> {
    const { engine } = this;
    const [total, dots] = [this.#squares.rowRange(0, 1), this.#squares.rowRange(1, 1)];
    await Promise.all([
      this.#products &&
        this.addProduct({ left: weighted, right: weighted, output: this.#products, lowerOnly: true }),
      engine.run('columnMagnitudes', { input: inputs, largest: this.#largest }),
      engine.run('columnDots', { x: inputs, y: inputs, dots }),
      engine.run('combine', { a: 1, x: total, b: 1, y: dots, output: total }),
      this.#sample && this.#keepSome(inputs, this.#sample),
    ]);
  }

  /** Once all is added. */
  statistics(): InputStatistics {
    const { name, tokens } = this.source;
    const sums = this.#squares.rowRange(0, 1).read();
    if (!sums.every(Number.isFinite))
      throw new LowbitError(
        'NOT_FINITE',
        `The input of "${name}" holds NaN, infinity or values too large to square.`,
      );
    return {
      name,
      tokens,
      largest: this.#largest.read(),
      meanSquares: sums.map((sum) => sum / tokens),
      products: this.#products,
      sample: this.#sample?.rowRange(0, this.#sampled),
    };
  }

  /** Adds all that the solve needs to know of this input. */
  async complete(given: SolveRequest, signal?: AbortSignal): Promise<SolveRequest> {
    const { engine } = this;
    this.#hessians ??= new Hessians(engine, this.statistics());
    const request = { ...given, statistics: this.#hessians.statistics };
    if (!needsDistribution(request.settings)) return request;
    const { searched, transform } = await searchLayer({ engine, signal }, request);
    const key = transformKey(transform);
    if (!this.#distributions.has(key)) this.#distributions.set(key, await this.#distribution(transform));
    return { ...request, searched, distribution: this.#distributions.get(key) };
  }

  async solve(
    scope: Scope,
    given: SolveRequest,
    solver: Pick<Solver, 'signal' | 'spendsDrift'> = {},
  ): Promise<SolveResult> {
    const request = await this.complete(given, solver.signal);
    return solveLayer({ ...solver, engine: this.engine, hessians: this.#hessians }, scope, request);
  }

  release(): void {
    this.#hessians?.release();
    this.#scope.release();
  }

  /** Of all the transformed input. */
  #distribution(transform: InputTransform): Promise<Distribution> {
    return withScope(async (scope) => {
      const uploaded = uploadTransform(scope, transform, 'activations');
      const histogram = new Histogram(this.engine, scope);
      for await (const values of this.source.replay()) {
        if (uploaded) await this.engine.run('transformRows', { values, transform: uploaded });
        await histogram.add(values);
      }
      return histogram.read();
    });
  }

  /** Each batch starts a row later, so that every position in a window is kept equally often. The first is unusual. */
  async #keepSome(input: Matrix, sample: Matrix): Promise<void> {
    const stride = Math.ceil(this.source.tokens / sample.rows);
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
}

/** Solves a layer, on its input's statistics if it has any, and passes the warnings on. It spends the drift. */
export async function solveOn(
  context: SolveContext,
  scope: Scope,
  layer: Omit<SolveRequest, 'seed'>,
  input?: CalibratedInput,
): Promise<PackedLayer> {
  const { engine, seed, signal } = context;
  const request = { ...layer, seed };
  const { packed, warnings } = await (input?.solve(scope, request, { signal, spendsDrift: true }) ??
    solveLayer({ engine, signal }, scope, request));
  for (const warning of warnings) context.warn(warning);
  return packed;
}
