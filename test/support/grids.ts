// Integer and minifloat grids from their definitions, by listing every value.

/** From zero up, in the order of their codes. */
export function magnitudesOf(name: string): number[] {
  if (name.startsWith('int')) return Array.from({ length: 2 ** (Number(name[3]) - 1) }, (_, level) => level);
  const [e, m] = [Number(name[1]), Number(name[3])];
  const lost = name === 'e4m3' ? 1 : name === 'e5m2' || name.endsWith('-ieee') ? 2 ** m : 0;
  return Array.from({ length: 2 ** (e + m) - lost }, (_, code) => {
    const [exponent, fraction] = [code >> m, (code % 2 ** m) / 2 ** m];
    return (exponent === 0 ? 2 * fraction : (1 + fraction) * 2 ** exponent) / 2 ** (2 ** (e - 1) - 1);
  });
}

/** In units of the smallest. */
export function levelsOf(name: string) {
  const magnitudes = magnitudesOf(name);
  return magnitudes.map((magnitude) => magnitude / magnitudes[1]);
}

/** A tie goes to the even multiple of the gap. */
export function nearestMagnitude(magnitudes: number[], value: number) {
  const above = magnitudes.findIndex((magnitude) => magnitude >= Math.abs(value));
  if (above <= 0) return Math.sign(value) * magnitudes.at(above)!;
  const [low, high] = [magnitudes[above - 1], magnitudes[above]];
  const lean = 2 * Math.abs(value) - low - high || (low / (high - low)) % 2;
  return Math.sign(value) * (lean > 0 ? high : low);
}

/** What rounded activations stand for. Without a scale, each row gets its own. */
export function asRounded({ data, shape }, grid = 'int8', staticScale?: number) {
  const levels = levelsOf(grid);
  const rounded = new Float64Array(data.length);
  for (let first = 0; first < data.length; first += shape[1]) {
    const row = data.subarray(first, first + shape[1]);
    const scale = Math.fround(
      staticScale ?? row.reduce((a, b) => Math.max(a, Math.abs(b)), 0) / levels.at(-1)!,
    );
    row.forEach((value, k) => {
      rounded[first + k] = scale * nearestMagnitude(levels, Math.fround(value * Math.fround(1 / scale)));
    });
  }
  return { data: rounded, shape };
}
