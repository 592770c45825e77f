import fc from 'fast-check';
import { expect, it } from 'vitest';
import { allocate } from '../../ts/quantizers/allocation.js';

function itemsOf(mostBytes: number) {
  const choice = fc.record({ bytes: fc.integer({ min: 0, max: mostBytes }), loss: fc.nat(1000) });
  return fc.array(fc.array(choice, { minLength: 1, maxLength: 4 }), { minLength: 1, maxLength: 5 });
}

function everyPlan(items) {
  return items.reduce(
    (plans, choices) =>
      plans.flatMap((plan) =>
        choices.map(({ bytes, loss }) => ({ bytes: plan.bytes + bytes, loss: plan.loss + loss })),
      ),
    [{ bytes: 0, loss: 0 }],
  );
}

function leastLoss(plans, budget: number) {
  return Math.min(...plans.filter(({ bytes }) => bytes <= budget).map(({ loss }) => loss));
}

it.each([
  ['is that of brute force where every byte counts', 1000, 0],
  ['is that of brute force within a thousandth of a large budget', 1e10, 1e-3],
])('the allocation %s', (_, mostBytes, slack) =>
  fc.assert(
    fc.asyncProperty(itemsOf(mostBytes), fc.integer({ min: 0, max: 3 * mostBytes }), async (items, spare) => {
      const plans = everyPlan(items);
      const budget = Math.min(...plans.map(({ bytes }) => bytes)) + spare;
      const [taken] = everyPlan((await allocate(items, budget)).map((index, item) => [items[item][index]]));
      expect(taken.bytes).toBeLessThanOrEqual(budget);
      expect(taken.loss).toBeLessThanOrEqual(leastLoss(plans, budget - slack * spare));
    }),
    { seed: 1, numRuns: 100 },
  ),
);
