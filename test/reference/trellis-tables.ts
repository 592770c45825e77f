// Trains the tables in ts/formats/trellis/tables.ts on Gaussian weights, and prints them.
// Usage: npx tsx test/reference/trellis-tables.ts
//
// Each entry moves toward the mean error of the weights that use it, as in Lloyd's algorithm. Which entry holds which
// value matters too, and that no small step changes, so several shuffled starts compete.
import { entriesOf, windowBits, windowLevels } from '../../dist/codecs/trellis.js';
import {
  TRELLIS_INNER_ENTRIES,
  TRELLIS_LOOKAHEAD,
  TRELLIS_OUTER_ENTRIES,
  TRELLIS_ZERO,
} from '../../dist/common/native-constants.js';
import { Random } from '../../dist/common/random.js';
import { type Engine, withEngine } from '../../dist/native/engine.js';
import { withScope } from '../../dist/native/memory.js';

const [STEPS, RUNS, SETTLING_STEPS] = [256, 256, 8];
const ENTRIES = TRELLIS_OUTER_ENTRIES + TRELLIS_INNER_ENTRIES;
const random = new Random(1);
const samples = Array.from({ length: 64 }, () =>
  Float32Array.from({ length: (STEPS + TRELLIS_LOOKAHEAD) * RUNS }, () => random.normal()),
);

/** The outer and the inner entries that some window uses. */
function usedEntries(bits: number): number[][] {
  const windows = Array.from({ length: 2 ** windowBits(bits) }, (_, window) => entriesOf(window, bits));
  return [0, 1].map((side) => [...new Set(windows.map((entries) => entries[side]!))]);
}

/** Stretches values in standard deviations over 7 bits. */
function wholeTables(values: readonly number[], sides: number[][]): { tables: number[]; deviation: number } {
  const [outer, inner] = sides.map((entries) => entries.map((entry) => values[entry]!)) as [
    number[],
    number[],
  ];
  const least = Math.min(...outer);
  const reach = Math.max(Math.max(...outer) + Math.max(...inner), -least - Math.min(...inner));
  const deviation = Math.floor((100 * (TRELLIS_ZERO - 1.5)) / reach) / 100;
  const tables = Array.from({ length: ENTRIES }, () => 0);
  for (const entry of sides[0]!) tables[entry] = Math.round((values[entry]! - least) * deviation);
  for (const entry of sides[1]!)
    tables[entry] = Math.round((values[entry]! + least) * deviation) + TRELLIS_ZERO;
  return { tables, deviation };
}

async function train(engine: Engine, bits: number): Promise<void> {
  const sides = usedEntries(bits);
  const entries = Array.from({ length: 2 ** windowBits(bits) }, (_, window) => entriesOf(window, bits));

  const trial = (
    values: readonly number[],
    sample: Float32Array,
  ): Promise<{ error: number; pulls: number[] }> =>
    withScope(async (scope) => {
      const { tables, deviation } = wholeTables(values, sides);
      const all = scope.matrix(STEPS + TRELLIS_LOOKAHEAD, RUNS).write(sample);
      const [codes, rounded] = [scope.matrix(STEPS, RUNS), scope.matrix(STEPS, RUNS)];
      await engine.run('roundToTrellis', {
        bits,
        levels: scope.copyOf(windowLevels(bits, tables)),
        targets: all.rowRange(0, STEPS),
        ahead: all.rowRange(STEPS, TRELLIS_LOOKAHEAD),
        scales: scope.vector(new Float32Array(RUNS).fill(1 / deviation)),
        states: scope.matrix(1, RUNS),
        codes,
        rounded,
      });
      const [found, chosen] = [rounded.read(), codes.read()];
      const [sums, counts, windows] = [
        new Float64Array(ENTRIES),
        new Float64Array(ENTRIES),
        new Int32Array(RUNS),
      ];
      let squares = 0;
      for (let at = 0; at < found.length; at++) {
        const window = (windows[at % RUNS] = ((windows[at % RUNS]! << bits) | chosen[at]!) % entries.length);
        if (at < SETTLING_STEPS * RUNS) continue;
        const error = sample[at]! - found[at]!;
        squares += error * error;
        for (const entry of entries[window]!)
          [sums[entry], counts[entry]] = [sums[entry]! + error, counts[entry]! + 1];
      }
      const pulls = Array.from(sums, (sum, entry) => sum / (counts[entry]! + 1));
      return { error: squares / (found.length - SETTLING_STEPS * RUNS), pulls };
    });

  const errorOf = async (values: readonly number[], count: number): Promise<number> => {
    let sum = 0;
    for (const sample of samples.slice(-count)) sum += (await trial(values, sample)).error;
    return sum / count;
  };

  const descend = async (start: readonly number[], rounds: number, rate: number): Promise<number[]> => {
    const [values, speeds] = [[...start], start.map(() => 0)];
    for (let round = 0; round < rounds; round++) {
      const { pulls } = await trial(values, samples[random.below(samples.length / 2)]!);
      pulls.forEach(
        (pull, entry) => (values[entry]! += rate * (speeds[entry] = 0.9 * speeds[entry]! + pull)),
      );
    }
    return values;
  };

  const shuffledStart = (): number[] => {
    const values = Array.from({ length: ENTRIES }, () => 0);
    const outerShare = 0.4 + 0.4 * random.uniform();
    sides.forEach((own, side) => {
      const order = own.map((entry) => [random.word(), entry] as const).sort(([a], [b]) => a - b);
      order.forEach(([, entry], rank) => {
        // Logistic quantiles are near enough to the Gaussian's.
        const share = (rank + 0.5) / own.length;
        values[entry] = 0.6 * Math.log(share / (1 - share)) * Math.sqrt(side ? 1 - outerShare : outerShare);
      });
    });
    return values;
  };

  const best = async (field: number[][], count: number, judged: number): Promise<number[][]> => {
    const errors: number[] = [];
    for (const values of field) errors.push(await errorOf(values, judged));
    return field.toSorted((a, b) => errors[field.indexOf(a)]! - errors[field.indexOf(b)]!).slice(0, count);
  };

  const trained: number[][] = [];
  for (const start of await best(Array.from({ length: 60 }, shuffledStart), 4, 1))
    trained.push(await descend(start, 100, 1.5));
  const polished = await best(trained, 1, 8);
  while (polished.length < 12) polished.push(await descend(polished.at(-1)!, 15, 0.4));
  const [values] = await best(polished, 1, 12);
  const { tables, deviation } = wholeTables(values!, sides);
  const shortfall = 10 * Math.log10((await errorOf(values!, 32)) * 4 ** bits);
  console.error(`${bits} bits: ${shortfall.toFixed(2)} dB short of the bound`);
  const [outer, inner] = [tables.slice(0, Math.max(...sides[0]!) + 1), tables.slice(TRELLIS_OUTER_ENTRIES)];
  console.log(`trellis(${bits}, ${deviation}, [${outer.join(', ')}], [${inner.join(', ')}]),`);
}

await withEngine({}, async (engine) => {
  for (const bits of [2, 3, 4, 5]) await train(engine, bits);
});
