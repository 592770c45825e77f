// The tokens of each expert, for calibration and training, which take the experts one at a time.
import { evenSpans } from '../common/spans.js';
import type { Engine } from '../native/engine.js';
import { type Matrix, withScope } from '../native/memory.js';
import type { NodeOf } from './graph.js';
import type { Parameters } from './parameters.js';
import { compilePlan } from './plan.js';

export interface Route {
  rows: Int32Array;
  weights: Float32Array;
}

const PASS_ROWS = 512;

/** `weights` has a column for each expert. */
export function routesOf(weights: Matrix): Route[] {
  const [all, experts] = [weights.read(), weights.columns];
  const lists = Array.from({ length: experts }, (): number[] => []);
  for (let at = 0; at < all.length; at++) if (all[at]) lists[at % experts]!.push(Math.floor(at / experts));
  return lists.map((rows, expert) => ({
    rows: Int32Array.from(rows),
    weights: Float32Array.from(rows, (row) => all[row * experts + expert]!),
  }));
}

/** The most experts that take one token. */
export function activeExperts({ operands: [, weights] }: NodeOf<'experts'>): number {
  return weights!.node.kind === 'route' ? weights!.node.chosen : weights!.width;
}

/** Each row of `output` becomes that of `input` times its factor. They may be the same matrix. */
export function scaleRows(
  engine: Engine,
  input: Matrix,
  factors: Float32Array,
  output: Matrix,
): Promise<void> {
  return withScope((scope) => {
    const spread = scope.spreadMatrix(input.rows, input.columns);
    const column = {
      input: scope.matrix(input.rows, 1).write(factors),
      rows: Int32Array.from(factors.keys()),
    };
    return engine.runAll((submit) => {
      submit('gather', { ...column, columns: new Int32Array(input.columns), output: spread });
      submit('multiplyElements', { values: spread, factors: input });
      submit('combine', { a: 1, x: spread, output });
    });
  });
}

/** Adds an expert's weighted outputs to the rows of its tokens. */
export function addRouted(
  engine: Engine,
  outputs: Matrix,
  { rows, weights }: Route,
  sums: Matrix,
): Promise<unknown> {
  return withScope(async (scope) => {
    const values = scope.spreadMatrix(outputs.rows, outputs.columns);
    await scaleRows(engine, outputs, weights, values);
    return engine.run('addToRows', { values, rows, table: sums });
  });
}

/** Adds the whole mixture to `sums`, with coarse products. Each expert is loaded once, for all the tokens. */
export async function addMixture(
  engine: Engine,
  { experts }: NodeOf<'experts'>,
  parameters: Parameters,
  [input, weights]: readonly Matrix[],
  sums: Matrix,
): Promise<void> {
  for (const [index, route] of routesOf(weights!).entries()) {
    if (route.rows.length === 0) continue;
    await withScope(async (scope) => {
      const expert = experts[index]!;
      const loaded = await parameters.loadExpert!(scope, expert);
      const plan = compilePlan(scope, expert.graph, loaded, { ports: [expert.input, expert.output] }).handle;
      const room = scope.spreadMatrix(Math.min(PASS_ROWS, route.rows.length), sums.columns);
      for (const { first, count } of evenSpans(route.rows.length, PASS_ROWS)) {
        const [values, rows] = [room.rowRange(0, count), route.rows.subarray(first, first + count)];
        await engine.run('gather', { input: input!, rows, output: values });
        await engine.run('runPlan', { plan, rows: count, ports: [values, values], coarse: true });
        await addRouted(
          engine,
          values,
          { rows, weights: route.weights.subarray(first, first + count) },
          sums,
        );
      }
    });
  }
}
