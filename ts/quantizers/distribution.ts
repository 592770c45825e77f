// Values without their places: what a rule for a whole tensor needs to know.
import { HISTOGRAM_SHIFT } from '../common/native-constants.js';
import type { Engine } from '../native/engine.js';
import type { Jobs } from '../native/jobs.js';
import type { Matrix, Scope } from '../native/memory.js';

export interface Distribution {
  /** Rising. */
  values: Float32Array;
  counts: Float32Array;
}

const BINS = 2 ** (32 - HISTOGRAM_SHIFT);

/** Counts values after rounding them to 11 significant bits, as float16 has. Its size does not grow with them. */
export class Histogram {
  /** Doubles, two columns each. */
  readonly #counts: Matrix;

  constructor(
    private readonly engine: Engine,
    scope: Scope,
  ) {
    this.#counts = scope.matrix(1, 2 * BINS);
  }

  /** With a grid, it counts where the values lie among its levels. */
  add(values: Matrix, grid: Omit<Jobs['countValues'], 'values' | 'counts'> = {}): Promise<unknown> {
    return this.engine.run('countValues', { ...grid, values, counts: this.#counts });
  }

  read(): Distribution {
    const counts = new Float64Array(this.#counts.read().buffer);
    const bins: number[] = [];
    for (let bin = BINS - 1; bin >= BINS / 2; bin--) if (counts[bin]) bins.push(bin);
    for (let bin = 0; bin < BINS / 2; bin++) if (counts[bin]) bins.push(bin);
    return {
      values: new Float32Array(Uint32Array.from(bins, (bin) => bin << HISTOGRAM_SHIFT).buffer),
      counts: Float32Array.from(bins, (bin) => counts[bin]!),
    };
  }
}

/** How many of the rising `values` are at most `limit`. */
function countUpTo(values: ArrayLike<number>, limit: number): number {
  let [low, high] = [0, values.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (values[middle]! <= limit) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** The count and the sum of the values before each one, and of all. */
function runningSums({ values, counts }: Distribution): { masses: Float64Array; sums: Float64Array } {
  const [masses, sums] = [new Float64Array(values.length + 1), new Float64Array(values.length + 1)];
  values.forEach((value, at) => {
    masses[at + 1] = masses[at]! + counts[at]!;
    sums[at + 1] = sums[at]! + counts[at]! * value;
  });
  return { masses, sums };
}

/** The means of `count` runs that hold equally many values (StatQAT, appendix E.3). */
export function quantileLevels(distribution: Distribution, count: number): number[] {
  const { values } = distribution;
  const { masses, sums } = runningSums(distribution);
  const share = masses.at(-1)! / count;
  const sumOfLowest = (mass: number): number => {
    const at = Math.min(countUpTo(masses, mass), values.length) - 1;
    return sums[at]! + (mass - masses[at]!) * values[at]!;
  };
  return Array.from(
    { length: count },
    (_, k) => (sumOfLowest((k + 1) * share) - sumOfLowest(k * share)) / share,
  );
}

const MOST_ITERATIONS = 2000;

/** Moves each level to the mean of the values that round to it, until none moves (StatQAT, appendix E.1). */
export function lloydLevels(distribution: Distribution, start: readonly number[]): number[] {
  const { masses, sums } = runningSums(distribution);
  const moved = (level: number, k: number, all: readonly number[]): number => {
    const from = k === 0 ? 0 : countUpTo(distribution.values, (all[k - 1]! + level) / 2);
    const to = countUpTo(distribution.values, (level + (all[k + 1] ?? Infinity)) / 2);
    if (to > from) return (sums[to]! - sums[from]!) / (masses[to]! - masses[from]!);
    // A level outside the values would never get any.
    return Math.min(Math.max(level, distribution.values[0]!), distribution.values.at(-1)!);
  };
  let levels = [...start];
  for (let iteration = 0; iteration < MOST_ITERATIONS; iteration++) {
    const before = levels;
    levels = before.map(moved);
    if (levels.every((level, k) => level === before[k])) break;
  }
  return levels;
}

/** Of rounding to the nearest of the rising `levels`. */
export function meanSquaredError({ values, counts }: Distribution, levels: readonly number[]): number {
  let [k, sum, mass] = [0, 0, 0];
  values.forEach((value, at) => {
    while (k + 1 < levels.length && 2 * value > levels[k]! + levels[k + 1]!) k++;
    sum += counts[at]! * (value - levels[k]!) ** 2;
    mass += counts[at]!;
  });
  return sum / mass;
}
