import type { Engine } from '../native/engine.js';
import { type Matrix, Scope, withScope } from '../native/memory.js';
import { mostOf, sumOf } from '../common/numbers.js';
import { type Batch, batchOf, cacheBytesOf, groupWindows, passOf, type Window } from '../runtime/batch.js';
import { type Graph, type NodeOf, prunedGraph, type Value, wholeOf } from '../runtime/graph.js';
import type { Parameters } from '../runtime/parameters.js';
import { compilePlan } from '../runtime/plan.js';
import { addMixture } from '../runtime/routing.js';
import type { Stage } from '../runtime/stage.js';
import type { Pass } from '../solve/pool.js';

/** Short windows share a pass, up to this many tokens. */
export const BATCH_TOKENS = 512;

/** A value inside a stage, for its first batches. */
export interface KnownValue {
  value: Value;
  batches: Matrix[];
}

/** The batches [first, end). */
interface Range {
  first?: number;
  end?: number;
  known?: KnownValue;
}

/** The calibration windows, as they stand between two stages. */
export class HiddenStates {
  readonly #batches: { windows: Window[]; batch: Batch; room: Matrix; hidden: Matrix }[];

  constructor(
    private readonly engine: Engine,
    scope: Scope,
    windows: readonly Window[],
    width: number,
    private readonly signal?: AbortSignal,
  ) {
    this.#batches = groupWindows(windows, BATCH_TOKENS).map((group) => {
      const batch = batchOf(group);
      const room = scope[batch.pictures ? 'matrix' : 'spreadMatrix'](batch.tokens.length, width);
      return { windows: group, batch, room, hidden: room };
    });
  }

  get batches(): number {
    return this.#batches.length;
  }

  get tokens(): number {
    return sumOf(this.#batches, ({ room }) => room.rows);
  }

  batch(index: number): Matrix {
    return this.#batches[index]!.hidden;
  }

  get inWindows(): Pass['batches'] {
    return this.#batches;
  }

  /** Cuts a matrix with a row for each token of some batches into those batches. */
  inBatches(all: Matrix, { first = 0, end }: Range = {}): Matrix[] {
    let row = 0;
    return this.#batches
      .slice(first, end)
      .map(({ room: { rows } }) => all.rowRange((row += rows) - rows, rows));
  }

  /** Runs as much of a stage as `values` need, and yields them for each batch in reused matrices. */
  async *observe(
    stage: Stage,
    parameters: Parameters,
    values: readonly Value[],
    range: Range = {},
  ): AsyncGenerator<Matrix[]> {
    const { graph, input } = stage;
    const { first = 0, end } = range;
    const scope = new Scope();
    try {
      const given = range.known ? [{ ...range.known, batches: range.known.batches.slice(first) }] : [];
      const graphFor = (): Graph =>
        prunedGraph(
          graph,
          values,
          given.map(({ value }) => value),
        );
      for (const node of parameters.loadExpert ? graphFor().nodesOf('experts') : [])
        given.push({
          value: wholeOf(node),
          batches: this.inBatches(await this.#mixture(scope, stage, parameters, node, range), range),
        });
      if (input)
        given.push({ value: input, batches: this.#batches.slice(first).map(({ hidden }) => hidden) });
      const nodes = [...new Set(values.map(({ node }) => node))];
      const ports = [...nodes.map(wholeOf), ...given.map(({ value }) => value)];
      const plan = compilePlan(scope, graphFor(), parameters, { ports });
      const rows = mostOf(this.#batches, ({ room }) => room.rows);
      const cache = scope.bytes(mostOf(this.#batches, ({ batch }) => cacheBytesOf(plan, batch)));
      const outputs = nodes.map(({ width, places }) => scope.spreadMatrix(rows * places, width));
      for (const [index, { batch }] of this.#batches.slice(first, end).entries()) {
        this.signal?.throwIfAborted();
        const observed = outputs.map((output, at) =>
          output.rowRange(0, batch.tokens.length * nodes[at]!.places),
        );
        await this.engine.runAll((submit) => {
          const all = [...observed, ...given.map(({ batches }) => batches[index]!)];
          submit('runPlan', { plan: plan.handle, ...passOf(plan, batch), ports: all, cache, coarse: true });
          // No operation writes what was given.
          for (const { value, batches } of given) {
            const output = observed[nodes.indexOf(value.node)];
            if (output) submit('combine', { a: 1, x: batches[index]!, output });
          }
        });
        yield values.map(({ node, offset, width }) =>
          observed[nodes.indexOf(node)]!.columnRange(offset, width),
        );
      }
    } finally {
      scope.release();
    }
  }

  /** Each of the values, in one matrix for all the tokens. */
  async collect(
    scope: Scope,
    stage: Stage,
    parameters: Parameters,
    values: readonly Value[],
    range: Range = {},
  ): Promise<Matrix[]> {
    const tokens = sumOf(this.#batches.slice(range.first, range.end), ({ room }) => room.rows);
    const all = values.map(({ width }) => scope.spreadMatrix(tokens, width));
    let row = 0;
    for await (const observed of this.observe(stage, parameters, values, range)) {
      await this.engine.runAll((submit) =>
        observed.forEach((x, index) =>
          submit('combine', { a: 1, x, output: all[index]!.rowRange(row, x.rows) }),
        ),
      );
      row += observed[0]!.rows;
    }
    return all;
  }

  #mixture(
    scope: Scope,
    stage: Stage,
    parameters: Parameters,
    node: NodeOf<'experts'>,
    range: Range,
  ): Promise<Matrix> {
    return withScope(async (own) => {
      const operands = await this.collect(own, stage, parameters, node.operands, range);
      const sums = scope.spreadMatrix(operands[0]!.rows, node.width);
      await addMixture(this.engine, node, parameters, operands, sums);
      return sums;
    });
  }

  /** Copies of a stage's output for each of the first `batches`. */
  async keep(scope: Scope, stage: Stage, parameters: Parameters, batches?: number): Promise<Matrix[]> {
    const range = { end: batches };
    return this.inBatches((await this.collect(scope, stage, parameters, [stage.output], range))[0]!, range);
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

  /** Replaces the states by a stage's output that comes from elsewhere. They stay as they are unless all of it comes. */
  replace(outputs: AsyncIterable<Matrix[]>): Promise<void> {
    return withScope(async (scope) => {
      const copies: Matrix[] = [];
      for await (const [x] of outputs) {
        copies.push(scope.matrix(x!.rows, x!.columns));
        await this.engine.run('combine', { a: 1, x: x!, output: copies.at(-1)! });
      }
      await this.engine.runAll((submit) =>
        copies.forEach((x, at) => submit('combine', { a: 1, x, output: this.batch(at) })),
      );
    });
  }

  /** Replaces the states by the stage's output. */
  async advance(stage: Stage, parameters: Parameters, known?: KnownValue): Promise<void> {
    const end = known?.batches.length;
    let batch = 0;
    const ranges: Range[] = known ? [{ end, known }, { first: end }] : [{}];
    for (const range of ranges.filter(({ first = 0, end: last = this.batches }) => first < last))
      for await (const [x] of this.observe(stage, parameters, [stage.output], range)) {
        const own = this.#batches[batch++]!;
        // Pictures change their shape from stage to stage.
        if (own.batch.pictures) own.hidden = own.room.asBytes().asMatrix(x!.rows, x!.columns);
        await this.engine.run('combine', { a: 1, x: x!, output: own.hidden });
      }
  }
}
