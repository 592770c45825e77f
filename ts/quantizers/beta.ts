// A group's share of a Gaussian row's squared length follows Beta(D / 2, (width - D) / 2).

/** For a whole `a`, 1 - I(x; a, b) = (1 - x)^b times the sum over j < a of C(b + j - 1, j) x^j. */
function betaTail(x: number, a: number, b: number): number {
  let [sum, logTerm] = [0, b * Math.log1p(-x)];
  for (let j = 0; j < a; j++) {
    sum += Math.exp(logTerm);
    logTerm += Math.log(((b + j) * x) / (j + 1));
  }
  return sum;
}

/** A group's length over its row's, at the middle of each of `count` equally likely ranges. `groupSize` is even. */
export function gainLevels(groupSize: number, width: number, count: number): Float32Array {
  return Float32Array.from({ length: count }, (_, level) => {
    // The row is one group. Rounding only shortens it, or error feedback lengthens it a little.
    if (groupSize >= width) return 1 + 0.25 * ((2 * level + 1) / count - 1);
    let [low, high] = [0, 1];
    while (high - low > 1e-9 * high) {
      const middle = (low + high) / 2;
      if (1 - betaTail(middle, groupSize / 2, (width - groupSize) / 2) < (level + 0.5) / count) low = middle;
      else high = middle;
    }
    return Math.sqrt(high);
  });
}
