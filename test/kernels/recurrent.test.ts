import { expect, it } from 'vitest';
import { addon } from '../../ts/native/addon.js';
import { ownPages } from '../../ts/runtime/page-pool.js';
import { describeOnEachIsa, scope, slot, upload } from '../support/engines.js';
import { gaussian, relativeError } from '../support/numbers.js';

/** Runs two copies of one sequence side by side, in steps of `cut` tokens, on a cache full of NaN. Returns their outputs. */
async function inSteps(engine, inputs, width: number, operations, cut: number) {
  const tokens = inputs[0].shape[0];
  const slotWidths = Int32Array.of(...inputs.map(({ shape }) => shape[1]), width);
  const plan = addon().createPlan({ slotWidths, ports: slotWidths.length, operations });
  scope.adopt(plan.handle);
  const cache = scope.copyOf(new Float32Array((2 * plan.statePages * plan.pageBytes) / 4).fill(NaN));
  const outputs: number[][] = [[], []];
  for (let first = 0; first < tokens; first += cut) {
    const rows = Math.min(cut, tokens - first);
    const ports = inputs.map(({ data, shape: [, columns] }) => {
      const own = [...data.subarray(first * columns, (first + rows) * columns)];
      return upload({ data: [...own, ...own], shape: [2 * rows, columns] });
    });
    const output = scope.matrix(2 * rows, width);
    const segments = [0, 1].map((copy) => ({
      rows,
      firstPosition: first,
      pages: Int32Array.from(ownPages(plan, tokens, copy * plan.statePages)),
    }));
    await engine.run('runPlan', {
      plan: plan.handle,
      rows: 2 * rows,
      ports: [...ports, output],
      segments,
      cache,
    });
    outputs.forEach((own, copy) => own.push(...output.rowRange(copy * rows, rows).read()));
  }
  return outputs;
}

async function expectInAnySteps(engine, inputs, width: number, operations, expected: number[]) {
  const [whole] = await inSteps(engine, inputs, width, operations, Infinity);
  expect(relativeError(whole, expected)).toBeLessThan(1e-5);
  for (const cut of [1, 2, 17]) {
    const copies = await inSteps(engine, inputs, width, operations, cut);
    expect(copies.map((own) => own.findIndex((value, at) => value !== whole[at]))).toEqual([-1, -1]);
  }
}

function plainDeltaRule({ tokens, keyHeads, heads, keySize, valueSize }, inputs, logRates, stepBiases) {
  const output = Array(tokens * heads * valueSize).fill(0);
  for (let head = 0; head < heads; head++) {
    for (let column = head * valueSize; column < (head + 1) * valueSize; column++) {
      let state = Array(keySize).fill(0);
      for (let token = 0; token < tokens; token++) {
        const first = (token * keyHeads + Math.floor((head * keyHeads) / heads)) * keySize;
        const [query, key] = [0, 1].map((which) => inputs[which].data.subarray(first, first + keySize));
        const [step, strength] = [3, 4].map((which) => inputs[which].data[token * heads + head]);
        const decay = (1 + Math.exp(step + stepBiases[head])) ** -Math.exp(logRates[head]);
        const held = state.reduce((sum, value, i) => sum + decay * value * key[i], 0);
        const change = strength * (inputs[2].data[token * heads * valueSize + column] - held);
        state = state.map((value, i) => decay * value + key[i] * change);
        output[token * heads * valueSize + column] = state.reduce(
          (sum, value, i) => sum + value * query[i],
          0,
        );
      }
    }
  }
  return output;
}

describeOnEachIsa('recurrent operations', (engine) => {
  it.each([
    [1, 3],
    [2, 1],
    [4, 1031],
    [16, 19],
  ])('convolve with %i taps on %i channels', async (count, width) => {
    const [input, taps] = [gaussian(20, width), gaussian(count, width, 2)];
    const expected = Array.from(input.data, (_, at) => {
      let sum = 0;
      for (let lag = 0; lag < count && at >= lag * width; lag++)
        sum += input.data[at - lag * width] * taps.data[(count - 1 - lag) * width + (at % width)];
      return sum;
    });
    const operation = { kind: 'convolve', input: slot(0, width), output: slot(1, width), taps: upload(taps) };
    await expectInAnySteps(engine, [input], width, [operation], expected);
  });

  it.each([
    { tokens: 3, keyHeads: 1, heads: 1, keySize: 1, valueSize: 1 },
    { tokens: 37, keyHeads: 2, heads: 6, keySize: 7, valueSize: 19 },
    { tokens: 20, keyHeads: 3, heads: 3, keySize: 33, valueSize: 70 },
  ])('follow the delta rule for %j', async (shape) => {
    const { tokens, keyHeads, heads, keySize, valueSize } = shape;
    const widths = [keyHeads * keySize, keyHeads * keySize, heads * valueSize, heads, heads];
    const inputs = widths.map((width, seed) => gaussian(tokens, width, seed));
    inputs[1].data = inputs[1].data.map((value) => value / Math.sqrt(keySize));
    inputs[4].data = inputs[4].data.map((value) => 1 / (1 + Math.exp(value)));
    // A step that forgets everything, and one that forgets nothing.
    inputs[3].data.set([500, -500], heads);
    const [logRates, stepBiases] = [
      gaussian(1, heads, 8).data.map((value) => value - 2),
      gaussian(1, heads, 9).data,
    ];
    const [queries, keys, values, steps, strengths] = widths.map((width, index) => slot(index, width));
    const operation = {
      kind: 'delta',
      queries,
      keys,
      values,
      steps,
      strengths,
      keySize,
      valueSize,
      output: slot(5, widths[2]),
      logRates: scope.vector(logRates),
      stepBiases: scope.vector(stepBiases),
    };
    // The first of two has a state of its own, which the second must not meet.
    await expectInAnySteps(
      engine,
      inputs,
      widths[2],
      [{ ...operation, keys: queries, strengths: steps }, operation],
      plainDeltaRule(shape, inputs, logRates, stepBiases),
    );
  });
});
