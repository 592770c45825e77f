// The pyramid paper's recurrence and its algorithm 2, in BigInt.

const rows: bigint[][] = [];

export function countVectors(dimensions: number, pulses: number): bigint {
  for (let d = 0; d <= dimensions; d++) {
    const row = (rows[d] ??= [1n]);
    for (let k = row.length; k <= pulses; k++)
      row.push(d === 0 ? 0n : rows[d - 1][k] + row[k - 1] + rows[d - 1][k - 1]);
  }
  return rows[dimensions][pulses];
}

export function encodeVector(vector: readonly number[]) {
  let left = vector.reduce((sum, entry) => sum + Math.abs(entry), 0);
  countVectors(vector.length, left);
  let code = 0n;
  vector.forEach((entry, at) => {
    const counts = rows[vector.length - 1 - at];
    if (entry !== 0) code += counts[left];
    for (let smaller = 1; smaller < Math.abs(entry); smaller++) code += 2n * counts[left - smaller];
    left -= Math.abs(entry);
    if (entry < 0) code += counts[left];
  });
  return code;
}

/** Every vector of the pyramid. */
export function listVectors(dimensions: number, pulses: number): number[][] {
  if (dimensions === 0) return pulses === 0 ? [[]] : [];
  return Array.from({ length: 2 * pulses + 1 }, (_, at) => at - pulses).flatMap((first) =>
    listVectors(dimensions - 1, pulses - Math.abs(first)).map((rest) => [first, ...rest]),
  );
}

/** Pulses fall on random entries, none of which gets more than `cap`. */
export function randomVector(random, dimensions: number, pulses: number, cap = pulses) {
  const vector = Array<number>(dimensions).fill(0);
  for (let left = pulses; left > 0;) {
    const at = random.below(dimensions);
    const more = Math.min(1 + random.below(Math.ceil((2 * pulses) / dimensions)), left, cap - vector[at]);
    vector[at] += more;
    left -= more;
  }
  return vector.map((size) => (random.below(2) ? size : 0 - size));
}
