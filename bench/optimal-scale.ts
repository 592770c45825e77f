// How the exact scale's time grows with the number of values.
import { table } from '../dist/cli/reports.js';
import { secondsOf } from '../dist/eval/machine-limits.js';
import { median } from '../dist/common/numbers.js';
import { optimalScale } from '../dist/index.js';
import { Random } from '../dist/common/random.js';
import { interleave } from './comparison.js';

const INT4 = Array.from({ length: 16 }, (_, code) => code - 8);
const COUNTS = [1e4, 1e5, 1e6, 1e7];

export async function timeOptimalScale(rounds: number): Promise<string> {
  const random = new Random(0);
  const values = new Float32Array(COUNTS.at(-1)!).map(() => random.normal());
  const runs = COUNTS.map(
    (count) => () => secondsOf(async () => optimalScale(values.subarray(0, count), INT4)),
  );
  const seconds = (await interleave(rounds, runs)).map(median);
  const rows = COUNTS.map((count, index) => [
    String(count),
    (1e3 * seconds[index]!).toFixed(1),
    ((1e9 * seconds[index]!) / count).toFixed(0),
  ]);
  return `The optimal scale of Gaussian values for 16 entries, on one thread\n${table([['values', 'ms', 'ns a value'], ...rows], 0)}`;
}
