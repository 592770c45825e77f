// The rules of cpu/scale_rules.cc, which fit scale * (levels - zero) to the distribution of some values.
import type { Engine } from '../native/engine.js';
import type { FitRule, ZeroRule } from '../native/jobs.js';
import { type Matrix, withScope } from '../native/memory.js';
import type { Distribution } from './distribution.js';
import { type Clipping, gaussianScale } from './gaussian.js';

export interface Fitting {
  rule: FitRule;
  /** Rising strictly. */
  levels: readonly number[];
  zeroRule: ZeroRule;
  /** The fixed zero. Defaults to 0. */
  zero?: number;
  clipping?: Clipping;
}

/** `values` has a column for each output channel; `scales` and `zeros` get a row for each group. */
export function fitGrids(
  engine: Engine,
  { rule, levels, zeroRule, zero = 0, clipping = 'exact' }: Fitting,
  problem: { values: Matrix; counts?: Matrix; groupSize: number; scales: Matrix; zeros: Matrix },
): Promise<unknown> {
  const centre = zeroRule === 'fixed' ? zero : (levels[0]! + levels.at(-1)!) / 2;
  const centred = levels.map((level) => level - centre);
  return withScope((scope) =>
    engine.run('fitGrids', {
      ...problem,
      rule,
      levels: scope.vector(Float32Array.from(levels)),
      zeroRule,
      zero,
      gaussianScale: gaussianScale(centred, clipping),
    }),
  );
}

/** The scale is 0 for values that are all zero. */
export function fitDistribution(
  engine: Engine,
  fitting: Fitting,
  { values, counts }: Distribution,
): Promise<{ scale: number; zero: number }> {
  return withScope(async (scope) => {
    const found = scope.matrix(2, 1);
    await fitGrids(engine, fitting, {
      values: scope.matrix(values.length, 1).write(values),
      counts: scope.vector(counts),
      groupSize: values.length,
      scales: found.rowRange(0, 1),
      zeros: found.rowRange(1, 1),
    });
    const [scale, zero] = found.read();
    return { scale: scale!, zero: zero! };
  });
}

export function powerOfTwoFrom(scale: number): number {
  return 2 ** Math.ceil(Math.log2(scale));
}
