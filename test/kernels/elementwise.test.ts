import { expect, it } from 'vitest';
import { describeOnEachIsa, runOperations, scope, slot, upload } from '../support/engines.js';
import { gaussian, largestGap } from '../support/numbers.js';

/** By Simpson's rule. */
function normalCdf(x: number) {
  const [steps, end] = [400, Math.max(-10, Math.min(10, x))];
  let sum = 0;
  for (let i = 0; i <= steps; i++)
    sum += (i % steps === 0 ? 1 : i % 2 ? 4 : 2) * Math.exp(-(((i * end) / steps) ** 2) / 2);
  return 0.5 + (sum * end) / (3 * steps * Math.sqrt(2 * Math.PI));
}

const ACTIVATIONS = {
  gelu: (x) => x * normalCdf(x),
  'gelu-tanh': (x) => (x / 2) * (1 + Math.tanh(Math.sqrt(2 / Math.PI) * (x + 0.044715 * x ** 3))),
  relu: (x) => Math.max(0, x),
  silu: (x) => x / (1 + Math.exp(-x)),
  tanh: Math.tanh,
};

const WIDTHS = [...Array.from({ length: 50 }, (_, index) => index + 1), 172, 4544];

describeOnEachIsa('work on single rows', (engine) => {
  it.each(Object.entries(ACTIVATIONS))('%s follows its formula, gated or not', async (name, formula) => {
    for (const width of WIDTHS) {
      const data = gaussian(2, width).data.map((value) => 3 * value);
      data.set([1e5, -1e5, 90, -90, 0].slice(0, width), width);
      const factor = gaussian(2, width, 2);
      const ports = [
        upload({ data, shape: [2, width] }),
        upload(factor),
        scope.matrix(2, width),
        scope.matrix(2, width),
      ];
      const operation = { kind: 'activate', function: name, input: slot(0, width) };
      await runOperations(engine, ports, [
        { ...operation, output: slot(2, width) },
        { ...operation, factor: slot(1, width), output: slot(3, width) },
      ]);
      const plain = ports[2].read();
      expect(largestGap(plain, Float64Array.from(data, formula))).toBeLessThan(3e-6);
      expect(
        largestGap(
          ports[3].read(),
          plain.map((value, at) => value * factor.data[at]),
        ),
      ).toBe(0);
    }
  });

  it.each([true, false])('normalises each run of columns, with centering %s', async (centered) => {
    for (const size of WIDTHS) {
      const data = gaussian(1, 3 * size).data.map((value, at) => (value + 2) * (at < size ? 1e5 : 1));
      const [weight, bias] = [gaussian(1, size, 2).data, gaussian(1, size, 3).data];
      const ports = [upload({ data, shape: [1, 3 * size] })];
      const parameters = { weight: scope.vector(weight), bias: centered ? scope.vector(bias) : undefined };
      const all = slot(0, 3 * size);
      await runOperations(engine, ports, [
        { kind: 'norm', input: all, output: all, size, epsilon: 0.01, centered, ...parameters },
      ]);
      const expected = [0, 1, 2].flatMap((run) => {
        const values = [...data.subarray(run * size, (run + 1) * size)];
        const mean = centered ? values.reduce((a, b) => a + b) / size : 0;
        const deviation = Math.sqrt(
          values.reduce((sum, value) => sum + (value - mean) ** 2, 0) / size + 0.01,
        );
        return values.map((value, i) => ((value - mean) / deviation) * weight[i] + (centered ? bias[i] : 0));
      });
      expect(largestGap(ports[0].read(), expected)).toBeLessThan(2e-5);
    }
  });
});
