// How fast this machine does each kind of work in `quantize`.
import { Random } from '../common/random.js';
import type { Engine } from '../native/engine.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import type { LayerSettings } from '../recipes/schema.js';
import { loadPackedLayer, residentBytes } from '../runtime/loaded-layer.js';
import { linearPlan } from '../runtime/packed-matrix.js';
import type { Solver } from '../solve/context.js';
import { solveMatrix } from './quantize-tensor.js';

interface LayerRates {
  /** Of its solve, but for the products of error feedback. */
  secondsPerWeight: number;
  /** Operations a second, once it is packed. */
  product: number;
}

export interface Rates {
  /** Operations a second of float products, in calibration and in the solver. */
  coarse: number;
  precise: number;
  /** Undefined for a layer that stays in floats. */
  ofLayer(settings: LayerSettings): LayerRates | undefined;
}

const [WIDTH, TOKENS] = [2048, 512];
/** The rows of a solve that shows what does not grow with them. */
const FEW_ROWS = 8;

/** The least of a few, since the first also warms up. */
async function secondsOf(engine: Engine, work: () => Promise<unknown>, runs = 4): Promise<number> {
  let least = Infinity;
  for (let run = 0; run < runs; run++) {
    const start = performance.now();
    await work();
    await engine.run('finish', {});
    least = Math.min(least, (performance.now() - start) / 1000);
  }
  return least;
}

/** Rows repeat, since drawing them all would take longer than the measurement. */
function noise(scope: Scope, rows: number): Matrix {
  const random = new Random(rows);
  const distinct = new Float32Array(31 * WIDTH).map(() => random.normal());
  const all = scope.matrix(rows, WIDTH);
  for (let row = 0; row < rows; row += 31) all.rowRange(row, Math.min(31, rows - row)).write(distinct);
  return all;
}

function measureLayer(
  solver: Solver,
  settings: LayerSettings,
  inputs: Matrix,
  precise: number,
): Promise<LayerRates> {
  const { engine } = solver;
  return withScope(async (scope) => {
    const rows = 256 * Math.min(engine.threads, 16);
    const weights = noise(scope, rows);
    const solve = (count: number): ReturnType<typeof solveMatrix> =>
      solveMatrix(
        { ...solver, seed: 0, warn: () => {} },
        scope,
        weights.rowRange(0, count),
        settings,
        inputs,
      );
    const fixed = await secondsOf(engine, () => solve(FEW_ROWS), 2);
    let packed = undefined as Awaited<ReturnType<typeof solve>> | undefined;
    const all = await secondsOf(engine, async () => (packed = await solve(rows)), 1);
    const feedback = settings.rounding.method === 'error-feedback' ? WIDTH / precise : 0;
    const layer = await loadPackedLayer(engine, scope, packed!, scope.bytes(residentBytes(packed!.layout)));
    const pass = {
      plan: linearPlan(scope, [layer]).handle,
      rows: TOKENS,
      ports: [inputs, scope.matrix(TOKENS, rows)],
    };
    return {
      secondsPerWeight: Math.max(0, (all - fixed) / ((rows - FEW_ROWS) * WIDTH) - feedback),
      product: (2 * TOKENS * rows * WIDTH) / (await secondsOf(engine, () => engine.run('runPlan', pass))),
    };
  });
}

/** What sets a layer's speed. Other settings are taken to cost the same. */
function kindOf({ weights, scales, rounding, activations }: LayerSettings): string {
  return [weights.format, weights.bits, scales.rule, rounding.method, activations.format].join();
}

export function measureRates(solver: Solver, all: readonly LayerSettings[]): Promise<Rates> {
  const { engine } = solver;
  return withScope(async (scope) => {
    const inputs = noise(scope, TOKENS);
    const product = {
      left: inputs,
      right: inputs,
      transposeLeft: true,
      accumulate: true,
      output: scope.spreadMatrix(WIDTH, WIDTH),
    };
    const rateOf = async (coarse: boolean): Promise<number> =>
      (2 * TOKENS * WIDTH ** 2) /
      (await secondsOf(engine, () => engine.run('multiply', { ...product, coarse })));
    const [coarse, precise] = [await rateOf(true), await rateOf(false)];
    const kinds = new Map<string, LayerRates>();
    for (const settings of all) {
      if (settings.weights.format !== 'float' && !kinds.has(kindOf(settings)))
        kinds.set(kindOf(settings), await measureLayer(solver, settings, inputs, precise));
    }
    return { coarse, precise, ofLayer: (settings) => kinds.get(kindOf(settings)) };
  });
}
