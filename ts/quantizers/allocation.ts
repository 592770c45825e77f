// One choice for each item, so that the summed loss is least within a budget: the multiple-choice knapsack.
//
// Items are taken in turn. Of the partial plans whose spending falls into one of BUCKETS equal ranges, only the one with
// the least loss goes on. Spending itself is exact, so no plan passes the budget. Following the best loss per byte
// instead would stumble on a head, which alone can be a third of a model.
import { setImmediate } from 'node:timers/promises';
import { mostOf, sumOf } from '../common/numbers.js';

export interface Choice {
  bytes: number;
  loss: number;
}

const BUCKETS = 8192;

function leastBytes(choices: readonly Choice[]): number {
  return Math.min(...choices.map(({ bytes }) => bytes));
}

/** The index of each item's choice. The budget must hold the smallest of each. */
export async function allocate(items: readonly (readonly Choice[])[], budget: number): Promise<number[]> {
  const spare = budget - sumOf(items, leastBytes);
  const useful = sumOf(items, (choices) => mostOf(choices, ({ bytes }) => bytes) - leastBytes(choices));
  const bucketBytes = (Math.min(spare, useful) + 1) / BUCKETS;
  const noPlans = (): Record<'spent' | 'losses', Float64Array> => ({
    spent: new Float64Array(BUCKETS),
    losses: new Float64Array(BUCKETS).fill(Infinity),
  });
  let plans = noPlans();
  plans.losses[0] = 0;
  const turns: { parents: Uint16Array; taken: Uint8Array }[] = [];
  for (const choices of items) {
    const next = noPlans();
    const turn = { parents: new Uint16Array(BUCKETS), taken: new Uint8Array(BUCKETS) };
    const least = leastBytes(choices);
    choices.forEach(({ bytes, loss }, index) => {
      for (let parent = 0; parent < BUCKETS; parent++) {
        const [spent, total] = [plans.spent[parent]! + bytes - least, plans.losses[parent]! + loss];
        const bucket = Math.floor(spent / bucketBytes);
        if (spent > spare || !(total < next.losses[bucket]!)) continue;
        next.spent[bucket] = spent;
        next.losses[bucket] = total;
        turn.parents[bucket] = parent;
        turn.taken[bucket] = index;
      }
    });
    plans = next;
    turns.push(turn);
    await setImmediate();
  }
  let bucket = plans.losses.indexOf(Math.min(...plans.losses));
  return turns
    .toReversed()
    .map(({ parents, taken }) => {
      const index = taken[bucket]!;
      bucket = parents[bucket]!;
      return index;
    })
    .toReversed();
}
