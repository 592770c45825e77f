// What each expert is calibrated on: the tokens that are routed to it, and others if those are few.
//
// An expert's error reaches the stream times its routing weight w, so a token counts in its Hessians by w^2. The others
// are an even sample of the decoder layer's tokens, which blends that layer's statistics in, for both of the expert's inputs.
import { mostOf, sumOf } from '../common/numbers.js';
import { evenSpans } from '../common/spans.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import type { Expert, NodeOf } from '../runtime/graph.js';
import { loadParameters, type Parameters } from '../runtime/parameters.js';
import { type Route, routesOf, scaleRows } from '../runtime/routing.js';
import type { Stage } from '../runtime/stage.js';
import type { ModelJob } from '../runtime/tensors.js';
import { FEWEST_TOKENS_PER_INPUT, writerOf } from './drift.js';
import { BATCH_TOKENS, HiddenStates } from './hidden-states.js';

/** Of the typical routed token's weight. */
const BORROWED_WEIGHT = 0.5;

export function fewestTokensFor({ graph }: Expert): number {
  return FEWEST_TOKENS_PER_INPUT * mostOf(graph.layers(), ({ inputs }) => inputs);
}

/** The routed tokens come first, and their weights have a mean square of one. */
export function blendedRoute({ rows, weights }: Route, tokens: number, fewest: number): Route {
  const routed = new Set(rows);
  const others = Int32Array.from({ length: tokens }, (_, row) => row).filter((row) => !routed.has(row));
  const count = Math.max(0, Math.min(others.length, fewest - rows.length));
  const borrowed = Array.from(
    { length: count },
    (_, at) => others[Math.floor(((at + 0.5) * others.length) / count)]!,
  );
  const typical = Math.sqrt(sumOf(weights, (weight) => weight * weight) / weights.length);
  return {
    rows: Int32Array.from([...rows, ...borrowed]),
    weights: Float32Array.from([
      ...weights.map((weight) => weight / typical),
      ...borrowed.map(() => BORROWED_WEIGHT),
    ]),
  };
}

/** An expert as a stage with hidden states of its own. */
export interface ExpertStates {
  states: HiddenStates;
  /** What it should give, if it is corrected. */
  floatStates?: HiddenStates;
  tokenWeights: Float32Array;
}

export class RoutedTokens {
  readonly #routes: Route[];
  /** Of each token's routing weights. */
  readonly #squares: Float64Array;

  /** `drift` is how far the stage's output is from the float model's, if this mixture is to take that off. */
  private constructor(
    private readonly job: ModelJob,
    private readonly inputs: Matrix,
    weights: Matrix,
    private readonly drift?: Matrix,
  ) {
    this.#routes = routesOf(weights);
    this.#squares = new Float64Array(inputs.rows);
    for (const route of this.#routes)
      route.rows.forEach((row, at) => (this.#squares[row]! += route.weights[at]! ** 2));
  }

  static async gather(
    job: ModelJob & { states: HiddenStates; floatStates?: HiddenStates },
    scope: Scope,
    stage: Stage,
    node: NodeOf<'experts'>,
    parameters: Parameters,
  ): Promise<RoutedTokens> {
    const { engine, states, floatStates } = job;
    const corrects = floatStates && writerOf(stage)?.node === node;
    const values = corrects ? [...node.operands, stage.output] : node.operands;
    const [inputs, weights, drift] = await states.collect(scope, stage, parameters, values);
    for (const [index, y] of drift ? states.inBatches(drift).entries() : [])
      await engine.run('combine', { a: 1, x: floatStates!.batch(index), b: -1, y, output: y });
    return new RoutedTokens(job, inputs!, weights!, drift);
  }

  async of(scope: Scope, expert: Expert, index: number, corrects: boolean): Promise<ExpertStates> {
    const { engine, model, signal } = this.job;
    const route = this.#routes[index]!;
    const { rows, weights: tokenWeights } = blendedRoute(route, this.inputs.rows, fewestTokensFor(expert));
    const states = await this.#statesOf(scope, rows);
    if (!corrects) return { states, tokenWeights };
    const floatStates = await this.#statesOf(scope, rows);
    await withScope(async (own) =>
      floatStates.advance(expert, await loadParameters(engine, own, model, expert.graph, { signal })),
    );
    if (this.drift) await this.#addShare(this.drift, route, floatStates);
    return { states, floatStates, tokenWeights };
  }

  async #statesOf(scope: Scope, rows: Int32Array): Promise<HiddenStates> {
    const { engine, signal } = this.job;
    const pieces = evenSpans(rows.length, BATCH_TOKENS).map(({ first, count }) =>
      rows.subarray(first, first + count),
    );
    // An expert reads no tokens, so their rows stand in for them.
    const states = new HiddenStates(engine, scope, pieces, this.inputs.columns, signal);
    for (const [index, piece] of pieces.entries())
      await engine.run('gather', { input: this.inputs, rows: piece, output: states.batch(index) });
    return states;
  }

  /** Each expert of a token aims for w / sum(w^2) of its drift: the least changes that together take all of it off. */
  async #addShare(drift: Matrix, { rows, weights }: Route, wanted: HiddenStates): Promise<void> {
    const { engine } = this.job;
    const shares = weights.map((weight, at) => weight / this.#squares[rows[at]!]!);
    for (const [index, { first, count }] of evenSpans(rows.length, BATCH_TOKENS).entries()) {
      await withScope(async (scope) => {
        const [y, output] = [
          scope.spreadMatrix(count, drift.columns),
          wanted.batch(index).rowRange(0, count),
        ];
        await engine.run('gather', { input: drift, rows: rows.subarray(first, first + count), output: y });
        await scaleRows(engine, y, shares.subarray(first, first + count), y);
        await engine.run('combine', { a: 1, x: output, b: 1, y, output });
      });
    }
  }
}
