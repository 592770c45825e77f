// Scale rules for uniform grids. Weights have a row for each input channel and a column for each output.
import type { Engine } from '../native/engine.js';
import type { Grid, GridCandidate } from '../native/jobs.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';

export const SCALE_RULES = ['min-max', 'grid-search', 'output-error'] as const;
export type ScaleRule = (typeof SCALE_RULES)[number];

export interface GridSettings {
  bits: number;
  groupSize: number;
  symmetric: boolean;
  rowScaled: boolean;
  rule: ScaleRule;
}

function spaced(from: number, to: number, count: number): number[] {
  return Array.from({ length: count }, (_, index) => from + ((to - from) * index) / (count - 1));
}

/** The fewer the levels, the more of a range is worth clipping. */
function hardestClip(bits: number): number {
  return 1 - 0.6 * 0.7 ** (bits - 2);
}

export function groupCandidates({ bits, symmetric, rule, rowScaled }: GridSettings): GridCandidate[] {
  if (rule === 'min-max') return [{ shrink: 1, zeroShift: 0 }];
  if (rule === 'output-error')
    return spaced(1, Math.min(0.5, hardestClip(bits)), 20).map((shrink) => ({ shrink, zeroShift: 0 }));
  // Whole multipliers are few, so a finer search would only repeat them.
  const shrinks = spaced(rowScaled ? 1.08 : 1.02, hardestClip(bits), rowScaled ? (bits > 4 ? 4 : 8) : 12);
  return shrinks.flatMap((shrink) =>
    (symmetric ? [0] : [-0.5, 0.5]).map((zeroShift) => ({ shrink, zeroShift })),
  );
}

export function groupOfEach(channels: Int32Array, groupSize: number): Int32Array {
  return channels.map((channel) => Math.floor(channel / groupSize));
}

/** Chooses the grids of one piece of a layer. With `hessian`, candidates are judged by the output error. */
export class ScaleSearch {
  constructor(
    private readonly engine: Engine,
    private readonly settings: GridSettings,
    private readonly weights: Matrix,
    private readonly hessian: Matrix | undefined,
    private readonly signal: AbortSignal | undefined,
  ) {}

  /** With `groupsLater`, only the row scales are final: the solver picks each group's grid in its turn. */
  async choose(scope: Scope, groupsLater: boolean): Promise<Grid> {
    const { bits, groupSize, rowScaled, rule } = this.settings;
    const [groups, outputs] = [Math.ceil(this.weights.rows / groupSize), this.weights.columns];
    const grid: Grid = { bits, steps: scope.matrix(groups, outputs), zeros: scope.matrix(groups, outputs) };
    if (!rowScaled) {
      if (!groupsLater) await this.#searchGroups(grid);
      return grid;
    }

    const dual = { ...grid, rowScales: scope.matrix(1, outputs) };
    await this.engine.run('columnMagnitudes', { input: this.weights, largest: dual.rowScales });
    const fullScales = dual.rowScales.read().map((largest) => Math.max(largest / 127, 2 ** -120));
    dual.rowScales.write(fullScales);
    if (rule !== 'min-max') {
      // DGQ's two phases: float steps for each group, then the row scale under which they round best.
      const floatGrid = { ...grid, steps: scope.matrix(groups, outputs) };
      await this.#searchGroups(floatGrid);
      await this.#searchRowScales(floatGrid.steps, dual, fullScales);
    }
    if (rule !== 'output-error' && !groupsLater) await this.#searchGroups(dual);
    return dual;
  }

  async #searchGroups(grid: Grid): Promise<void> {
    const { weights, hessian, settings } = this;
    // At 8 bits a dual-grained row has one grid, which the row scale alone decides.
    const fixed = settings.rowScaled && settings.bits === 8;
    await this.engine.run('searchGrid', {
      weights,
      grid,
      groupSize: settings.groupSize,
      symmetric: settings.symmetric,
      candidates: groupCandidates(fixed ? { ...settings, rule: 'min-max' } : settings),
      ...(hessian && !fixed ? { metric: 'hessian', curvature: hessian } : { metric: 'weight-error' }),
    });
  }

  #searchRowScales(floatSteps: Matrix, grid: Required<Grid>, fullScales: Float32Array): Promise<void> {
    const { engine, weights, hessian } = this;
    const groups = groupOfEach(
      Int32Array.from({ length: weights.rows }, (_, channel) => channel),
      this.settings.groupSize,
    );
    const snapTo = (scales: Float32Array): Promise<unknown> => {
      grid.rowScales.write(scales);
      return engine.run('snapSteps', { steps: floatSteps, grid });
    };
    return withScope(async (scope) => {
      const errors = scope.spreadMatrix(weights.rows, weights.columns);
      const weighted = hessian ? scope.spreadMatrix(weights.rows, weights.columns) : errors;
      const dots = scope.matrix(1, weights.columns);
      const bestScales = fullScales.slice();
      const bestLosses = new Float32Array(weights.columns).fill(Infinity);
      for (const shrink of hessian ? spaced(1.08, 0.7, 20) : spaced(1.04, 0.8, 7)) {
        this.signal?.throwIfAborted();
        const scales = fullScales.map((scale) => scale * shrink);
        await Promise.all([
          snapTo(scales),
          engine.run('roundToGrid', { weights, grid, groups, rounded: errors }),
          engine.run('combine', { a: 1, x: weights, b: -1, y: errors, output: errors }),
          hessian && engine.run('multiply', { left: hessian, right: errors, output: weighted }),
          engine.run('columnDots', { x: errors, y: weighted, dots }),
        ]);
        dots.read().forEach((loss, output) => {
          if (loss < bestLosses[output]!) [bestLosses[output], bestScales[output]] = [loss, scales[output]!];
        });
      }
      await snapTo(bestScales);
    });
  }
}
