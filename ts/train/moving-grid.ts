// StatQAT's quantizers as training uses them: a grid that is fitted again at each step, from one pass over its values.
import type { Engine } from '../native/engine.js';
import type { Matrix, Scope } from '../native/memory.js';
import type { RowGrids, RowMeasure } from '../native/training-jobs.js';
import { type Clipping, gaussianScale } from '../quantizers/gaussian.js';

export const TRAINED_RULES = ['min-max', 'analytic', 'iterative'] as const;

export type TrainedRule = (typeof TRAINED_RULES)[number];

export interface MovingGridSettings {
  form: Omit<RowGrids, 'placements'>;
  /** Rising, and symmetric about zero. */
  levels: readonly number[];
  rule: TrainedRule;
  shifted: boolean;
  clipping: Clipping;
}

const MEASURES: Record<TrainedRule, RowMeasure> = {
  'min-max': 'range',
  analytic: 'moments',
  iterative: 'levels',
};

const SMALLEST_SCALE = 2 ** -100;

/** value = scale * (level - zero) */
type Placement = readonly [scale: number, zero: number];

function pooled(sums: Float64Array, measure: RowMeasure): Float64Array {
  const all = new Float64Array(4);
  sums.forEach((sum, at) => {
    const kind = at % 4;
    all[kind] = measure === 'range' ? (kind === 0 ? Math.min : Math.max)(all[kind]!, sum) : all[kind]! + sum;
  });
  return all;
}

export class MovingGrid {
  /** The scales, and under them the zeros. A scale of 0 has not been fitted yet. */
  readonly placements: Matrix;
  readonly #top: number;
  readonly #gaussianScale: number;

  /** `count` is 1 for a whole tensor, or its rows. */
  constructor(
    private readonly engine: Engine,
    scope: Scope,
    private readonly settings: MovingGridSettings,
    count: number,
  ) {
    this.placements = scope.matrix(2, count);
    this.#top = settings.levels.at(-1)!;
    this.#gaussianScale = gaussianScale(settings.levels, settings.clipping);
  }

  get grids(): RowGrids {
    return { ...this.settings.form, placements: this.placements };
  }

  /** The iterative rule takes one iteration from where it stands. It starts from the analytic grid, as in appendix G. */
  async fit(values: Matrix): Promise<void> {
    const { rule } = this.settings;
    const isNew = this.placements.columnRange(0, 1).read()[0] === 0;
    if (rule === 'iterative' && isNew) await this.#apply('analytic', values);
    await this.#apply(rule, values);
  }

  async #apply(rule: TrainedRule, values: Matrix): Promise<void> {
    const measure = MEASURES[rule];
    const { columns: count } = this.placements;
    const ofRows = await this.engine.run('measureRows', { values, measure, grids: this.grids });
    const sums = count === 1 ? pooled(ofRows, measure) : ofRows;
    const size = (values.rows * values.columns) / count;
    const placements = this.placements.read();
    for (let at = 0; at < count; at++) {
      const [a, b, c, d] = [sums[4 * at]!, sums[4 * at + 1]!, sums[4 * at + 2]!, sums[4 * at + 3]!];
      const found =
        rule === 'min-max'
          ? this.#covering(a, b)
          : rule === 'analytic'
            ? this.#gaussian(a / size, b / size)
            : this.#leastSquares(a / size, b / size, c / size, d / size);
      if (found) [placements[at], placements[count + at]] = found;
    }
    this.placements.write(placements);
  }

  #placed(wanted: number, centre: number): Placement {
    // A grid much narrower than its distance from zero would have a zero that no float holds well.
    const scale = Math.max(wanted, Math.abs(centre) / this.#top / 200, SMALLEST_SCALE);
    return [scale, -centre / scale];
  }

  #covering(low: number, high: number): Placement {
    return this.settings.shifted
      ? this.#placed((high - low) / (2 * this.#top), (high + low) / 2)
      : this.#placed(Math.max(high, -low) / this.#top, 0);
  }

  /** Algorithm 2. */
  #gaussian(mean: number, meanSquare: number): Placement {
    const centre = this.settings.shifted ? mean : 0;
    return this.#placed(this.#gaussianScale * Math.sqrt(Math.max(meanSquare - centre ** 2, 0)), centre);
  }

  /** Algorithm 1, for the scale and the shift at once. Nothing where all values took one level. */
  #leastSquares(
    mean: number,
    meanProduct: number,
    meanLevel: number,
    meanSquaredLevel: number,
  ): Placement | undefined {
    const { shifted } = this.settings;
    const level = shifted ? meanLevel : 0;
    const scale = (meanProduct - level * mean) / (meanSquaredLevel - level ** 2);
    return scale > 0 && scale < Infinity
      ? this.#placed(scale, shifted ? mean - scale * level : 0)
      : undefined;
  }
}
