// LLM-FP4's search of a format and its clipping, for one operand of a product.
//
// The paper tries 100 multiples of an exponent bias, which depends on the data's unit. Here a clipping point is a
// ratio to the largest magnitude. The first round scans it in even octaves, and each later one looks half as far
// to both sides of each format's best. A format that is far behind drops out.
import type { GridName } from '../codecs/scalar-grid.js';

export const SEARCH_ROUNDS = 3;

/** Times the least loss. */
const FAR_BEHIND = 1.25;

/** A ratio for the whole operand, or one for each of its rows. */
export interface Clip<Grid = GridName> {
  grid: Grid;
  ratios: Float32Array;
}

export interface ClipRange {
  highest: number;
  /** Between neighbours of the first round. */
  octaves: number;
  points: number;
}

/** From 1.19 down to 0.011. */
export const ACTIVATION_RANGE: ClipRange = { highest: 2 ** 0.25, octaves: 0.75, points: 10 };
/** From 1.07 down to 0.27. */
export const WEIGHT_RANGE: ClipRange = { highest: 2 ** 0.1, octaves: 0.4, points: 6 };

export class ClipSearch<Grid = GridName> {
  /** Min-max on the first grid, until a round has run. */
  best: Clip<Grid>;
  #bestOfEach: Clip<Grid>[];
  #round = 0;

  constructor(
    grids: readonly Grid[],
    rows: number,
    private readonly range: ClipRange,
  ) {
    this.#bestOfEach = grids.map((grid) => ({ grid, ratios: new Float32Array(rows).fill(1) }));
    this.best = this.#bestOfEach[0]!;
  }

  /** `judge` gives each candidate's loss, in as many parts as it has ratios. */
  async runRound(judge: (candidates: Clip<Grid>[]) => Promise<ArrayLike<number>[]>): Promise<void> {
    const { highest, octaves, points } = this.range;
    const factors =
      this.#round === 0
        ? Array.from({ length: points }, (_, point) => highest / 2 ** (point * octaves))
        : [0, -1, 1].map((side) => 2 ** ((side * octaves) / 2 ** this.#round));
    this.#round++;
    const candidates = this.#bestOfEach.flatMap(({ grid, ratios }) =>
      factors.map((factor) => ({ grid, ratios: ratios.map((ratio) => ratio * factor) })),
    );
    const losses = await judge(candidates);

    const results = this.#bestOfEach.map(({ grid, ratios: earlier }, index) => {
      let total = 0;
      const ratios = earlier.map((_, row) => {
        let chosen = index * factors.length;
        for (let tried = chosen + 1; tried < (index + 1) * factors.length; tried++) {
          if (losses[tried]![row]! < losses[chosen]![row]!) chosen = tried;
        }
        total += losses[chosen]![row]!;
        return candidates[chosen]!.ratios[row]!;
      });
      return { clip: { grid, ratios }, total };
    });
    const winner = results.reduce((best, result) => (result.total < best.total ? result : best));
    this.best = winner.clip;
    this.#bestOfEach = results
      .filter(({ total }) => !(total > FAR_BEHIND * winner.total))
      .map(({ clip }) => clip);
  }
}
