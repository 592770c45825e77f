import type { Engine } from '../native/engine.js';
import { type Matrix, Scope } from '../native/memory.js';
import { mostOf, sumOf } from '../common/numbers.js';
import { type Batch, batchOf, groupWindows, pagesOf, passOf } from '../runtime/batch.js';
import { prunedGraph, type Value } from '../runtime/graph.js';
import type { Parameters } from '../runtime/parameters.js';
import { compilePlan } from '../runtime/plan.js';
import type { Stage } from '../runtime/stage.js';

/** Short windows share a pass, up to this many tokens. */
const BATCH_TOKENS = 512;

/** A value inside a stage, for its first batches. */
export interface KnownValue {
  value: Value;
  batches: Matrix[];
}

/** The calibration windows, as they stand between two stages. */
export class HiddenStates {
  readonly #batches: { windows: Int32Array[]; batch: Batch; hidden: Matrix }[];

  constructor(
    private readonly engine: Engine,
    scope: Scope,
    windows: readonly Int32Array[],
    width: number,
    private readonly signal?: AbortSignal,
  ) {
    this.#batches = groupWindows(windows, BATCH_TOKENS).map((group) => {
      const batch = batchOf(group);
      return { windows: group, batch, hidden: scope.spreadMatrix(batch.tokens.length, width) };
    });
  }

  get batches(): number {
    return this.#batches.length;
  }

  get tokens(): number {
    return sumOf(this.#batches, ({ hidden }) => hidden.rows);
  }

  batch(index: number): Matrix {
    return this.#batches[index]!.hidden;
  }

  /** Runs as much of a stage as `values` need, and yields them for the batches [first, end) in reused matrices. */
  async *observe(
    { graph, input }: Stage,
    parameters: Parameters,
    values: readonly Value[],
    { first = 0, end = this.batches, known }: { first?: number; end?: number; known?: KnownValue } = {},
  ): AsyncGenerator<Matrix[]> {
    const scope = new Scope();
    try {
      const ports = [...values, ...(input ? [input] : []), ...(known ? [known.value] : [])];
      const plan = compilePlan(scope, prunedGraph(graph, values, known?.value), parameters, { ports });
      const rows = mostOf(this.#batches, ({ hidden }) => hidden.rows);
      const cache = scope.bytes(plan.pageBytes * mostOf(this.#batches, ({ batch }) => pagesOf(batch)));
      const outputs = values.map((value) => scope.spreadMatrix(rows, value.width));
      for (const [index, { batch, hidden }] of this.#batches.slice(first, end).entries()) {
        this.signal?.throwIfAborted();
        const observed = outputs.map((output) => output.rowRange(0, hidden.rows));
        await this.engine.run('runPlan', {
          plan: plan.handle,
          ...passOf(batch),
          ports: [...observed, ...(input ? [hidden] : []), ...(known ? [known.batches[first + index]!] : [])],
          cache,
          coarse: true,
        });
        // No operation writes the stage's own input.
        const own = observed[values.findIndex((value) => value.node === input?.node)];
        if (own) await this.engine.run('combine', { a: 1, x: hidden, output: own });
        yield observed;
      }
    } finally {
      scope.release();
    }
  }

  /** Copies of a stage's output for each of the first `batches`. */
  async keep(scope: Scope, stage: Stage, parameters: Parameters, batches?: number): Promise<Matrix[]> {
    const kept: Matrix[] = [];
    for await (const [x] of this.observe(stage, parameters, [stage.output], { end: batches })) {
      kept.push(scope.spreadMatrix(x!.rows, x!.columns));
      await this.engine.run('combine', { a: 1, x: x!, output: kept.at(-1)! });
    }
    return kept;
  }

  /** Of a stage that gives logits: the summed loss of the next tokens, or the divergence from `expected` logits. */
  async lossOf(stage: Stage, parameters: Parameters, expected?: readonly Matrix[]): Promise<number> {
    let [loss, batch] = [0, 0];
    for await (const [logits] of this.observe(stage, parameters, [stage.output])) {
      let first = 0;
      for (const window of this.#batches[batch]!.windows) {
        const targets = window.subarray(1);
        const [own, reference] = [logits, expected?.[batch]].map((all) =>
          all?.rowRange(first, targets.length),
        );
        loss += (await this.engine.run('score', { logits: own!, reference, targets }))[expected ? 1 : 0]!;
        first += window.length;
      }
      batch++;
    }
    return loss;
  }

  /** Replaces the states by the stage's output. */
  async advance(stage: Stage, parameters: Parameters, known?: KnownValue): Promise<void> {
    const end = known?.batches.length;
    let batch = 0;
    for (const range of known ? [{ end, known }, { first: end }] : [{}])
      for await (const [x] of this.observe(stage, parameters, [stage.output], range))
        await this.engine.run('combine', { a: 1, x: x!, output: this.#batches[batch++]!.hidden });
  }
}
