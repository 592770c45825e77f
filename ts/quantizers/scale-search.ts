// Chooses the grids of a layer. Weights have a row for each input channel and a column for each output.
import type { Engine } from '../native/engine.js';
import type { Grid, GridCandidate, GridForm, Jobs } from '../native/jobs.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import type { Clipping } from './gaussian.js';
import { fitGrids, type Fitting } from './scale-rules.js';

const FITTED_RULES = ['optimal', 'iterative', 'analytic'] as const;
export const SCALE_RULES = ['min-max', 'grid-search', 'output-error', ...FITTED_RULES] as const;
export type ScaleRule = (typeof SCALE_RULES)[number];

export interface GridSettings {
  form: GridForm;
  /** The form's levels, rising. */
  levels: readonly number[];
  groupSize: number;
  symmetric: boolean;
  rowScaled: boolean;
  rule: ScaleRule;
  clipping?: Clipping;
}

export interface ScaleProblem {
  weights: Matrix;
  settings: GridSettings;
  /** With it, the output-error rule judges groups by the output. */
  hessian?: Matrix;
  /** In place of the rule: one grid for all, or each output channel's part of its min-max scales. */
  shared?: { scale: number; zero: number };
  shrinks?: Float32Array;
  units?: Pick<Grid, 'scaleUnits' | 'offsetUnits' | 'mostUnits'>;
  signal?: AbortSignal;
}

export function isFitted(rule: ScaleRule): boolean {
  return FITTED_RULES.some((fitted) => fitted === rule);
}

export function fittingOf({ form, levels, symmetric, rule, clipping }: GridSettings): Fitting {
  const hasCodeZero = form.kind === 'uniform' || form.kind === 'dual-precision';
  return {
    rule: rule === 'output-error' ? 'grid-search' : rule,
    levels,
    zeroRule: symmetric ? 'fixed' : hasCodeZero ? 'whole' : 'free',
    zero: hasCodeZero ? levels.length / 2 : 0,
    clipping,
  };
}

function spaced(from: number, to: number, count: number): number[] {
  return Array.from({ length: count }, (_, index) => from + ((to - from) * index) / (count - 1));
}

/** The fewer the levels, the more of a range is worth clipping. */
function hardestClip(bits: number): number {
  return 1 - 0.6 * 0.7 ** (bits - 2);
}

function groupCandidates({
  form: { bits, kind },
  symmetric,
  rule,
  rowScaled,
}: GridSettings): GridCandidate[] {
  if (rule === 'min-max') return [{ shrink: 1, zeroShift: 0 }];
  if (kind === 'block') {
    // In groups this short, luck outweighs clipping, so larger scales are tried too.
    const [shifts, count] = symmetric ? [[0, 1], 16] : [[-0.3, 0, 0.3], 12];
    const shrinks = spaced(1.12, bits > 4 ? 0.97 : 0.82, count);
    return shrinks.flatMap((shrink) => shifts.map((zeroShift) => ({ shrink, zeroShift })));
  }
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

/** Fills `grid` by the settings' rule. A search judges its candidates as `judge` says. */
export async function chooseGrids(
  engine: Engine,
  settings: GridSettings,
  weights: Matrix,
  grid: Grid,
  judge: Pick<Jobs['searchGrid'], 'metric' | 'curvature'> = { metric: 'weight-error' },
): Promise<void> {
  const { groupSize, symmetric } = settings;
  if (isFitted(settings.rule)) {
    await fitGrids(engine, fittingOf(settings), {
      values: weights,
      groupSize,
      scales: grid.scales,
      zeros: grid.zeros,
    });
    await engine.run('snapScales', { scales: grid.scales, grid });
  } else {
    const candidates = groupCandidates(settings);
    await engine.run('searchGrid', { weights, grid, groupSize, symmetric, candidates, ...judge });
  }
}

/** Chooses the grids of one piece of a layer. */
export class ScaleSearch {
  constructor(
    private readonly engine: Engine,
    private readonly problem: ScaleProblem,
  ) {}

  /** With `groupsLater`, only the row scales are final: the solver picks each group's grid in its turn. */
  async choose(scope: Scope, groupsLater: boolean): Promise<Grid> {
    const { weights, settings, shared, shrinks, units } = this.problem;
    const { form, groupSize, rowScaled, rule } = settings;
    const [groups, outputs] = [Math.ceil(weights.rows / groupSize), weights.columns];
    const grid: Grid = {
      ...form,
      ...units,
      scales: scope.matrix(groups, outputs),
      zeros: scope.matrix(groups, outputs),
    };
    if (shared || shrinks) return this.#takeGiven(scope, grid);
    if (!rowScaled) {
      if (!groupsLater) await this.#searchGroups(grid);
      return grid;
    }

    const dual = { ...grid, rowScales: scope.matrix(1, outputs) };
    await this.engine.run('columnMagnitudes', { input: weights, largest: dual.rowScales });
    const fullScales = dual.rowScales.read().map((largest) => Math.max(largest / 127, 2 ** -120));
    dual.rowScales.write(fullScales);
    if (form.bits === 8 && isFitted(rule)) {
      // A row has one grid, whose scale is the row scale.
      await this.#searchGroups({ ...grid, scales: dual.rowScales, floatScales: true });
      await this.engine.run('snapScales', { scales: dual.rowScales, grid: dual });
      return dual;
    }
    if (rule !== 'min-max') {
      // DGQ's two phases: float scales for each group, then the row scale under which they round best.
      const floatGrid = { ...grid, scales: scope.matrix(groups, outputs) };
      await this.#searchGroups(floatGrid);
      await this.#searchRowScales(floatGrid.scales, dual, fullScales);
    }
    if ((rule === 'min-max' || rule === 'grid-search') && !groupsLater) await this.#searchGroups(dual);
    return dual;
  }

  async #takeGiven(scope: Scope, grid: Grid): Promise<Grid> {
    const { engine } = this;
    const { weights, settings, shared, shrinks } = this.problem;
    if (shared) {
      const filled = (value: number): Float32Array =>
        new Float32Array(grid.scales.rows * weights.columns).fill(value);
      grid.scales.write(filled(shared.scale));
      grid.zeros.write(filled(shared.zero));
    } else {
      await chooseGrids(engine, { ...settings, rule: 'min-max' }, weights, grid);
      await engine.run('transformRows', {
        values: grid.scales,
        transform: { scales: scope.vector(shrinks!), hadamard: false },
      });
    }
    await engine.run('snapScales', { scales: grid.scales, grid });
    return grid;
  }

  #searchGroups(grid: Grid): Promise<void> {
    const { weights, hessian, settings } = this.problem;
    // At 8 bits a dual-grained row has one grid, which the row scale alone decides.
    if (settings.rowScaled && grid.bits === 8 && !isFitted(settings.rule))
      return chooseGrids(this.engine, { ...settings, rule: 'min-max' }, weights, grid);
    return chooseGrids(
      this.engine,
      settings,
      weights,
      grid,
      hessian && { metric: 'hessian', curvature: hessian },
    );
  }

  #searchRowScales(
    unrounded: Matrix,
    grid: Grid & { rowScales: Matrix },
    fullScales: Float32Array,
  ): Promise<void> {
    const { engine } = this;
    const { weights, hessian, settings, signal } = this.problem;
    const groups = groupOfEach(
      Int32Array.from({ length: weights.rows }, (_, channel) => channel),
      settings.groupSize,
    );
    const snapTo = (scales: Float32Array): Promise<unknown> => {
      grid.rowScales.write(scales);
      return engine.run('snapScales', { scales: unrounded, grid });
    };
    return withScope(async (scope) => {
      const errors = scope.spreadMatrix(weights.rows, weights.columns);
      const weighted = hessian ? scope.spreadMatrix(weights.rows, weights.columns) : errors;
      const dots = scope.matrix(1, weights.columns);
      const bestScales = fullScales.slice();
      const bestLosses = new Float32Array(weights.columns).fill(Infinity);
      for (const shrink of hessian ? spaced(1.08, 0.7, 20) : spaced(1.04, 0.8, 7)) {
        signal?.throwIfAborted();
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
