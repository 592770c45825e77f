// Algorithm 1 of the gradual binary search, for one quantizer. The best ratio so far stands inside an interval, and
// trials take turns halfway to its left and right ends. The loss is taken to have one minimum.

/** Returns a ratio between 0 and 1, once the interval is no longer than `tolerance`. */
export async function searchRatio(
  lossOf: (ratio: number) => Promise<number>,
  tolerance: number,
): Promise<number> {
  let [low, best, high] = [0, 0.5, 1];
  let least = await lossOf(best);
  for (let turn = 0; high - low > tolerance; turn++) {
    const isLeft = turn % 2 === 0;
    const trial = ((isLeft ? low : high) + best) / 2;
    const loss = await lossOf(trial);
    if (loss < least) {
      [low, high] = isLeft ? [low, best] : [best, high];
      [best, least] = [trial, loss];
    } else {
      [low, high] = isLeft ? [trial, high] : [low, trial];
    }
  }
  return best;
}
