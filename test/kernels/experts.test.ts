import { expect, it } from 'vitest';
import { Graph } from '../../ts/runtime/graph.js';
import { loadFloatMatrix, residentBytes } from '../../ts/runtime/loaded-layer.js';
import { compilePlan } from '../../ts/runtime/plan.js';
import { describeOnEachIsa, runOperations, scope, slot, upload } from '../support/engines.js';
import { gaussian, largestGap, plainProduct, relativeError, softmax } from '../support/numbers.js';

async function routed(engine, logits, settings) {
  const [rows, width] = logits.shape;
  const output = scope.matrix(rows, width);
  const operation = { kind: 'route', input: slot(0, width), output: slot(1, width), ...settings };
  await runOperations(engine, [upload(logits), output], [operation]);
  return [...output.read()];
}

describeOnEachIsa('a mixture of experts', (engine) => {
  it.each([
    [1, 1, true],
    [5, 5, false],
    [37, 3, false],
    [1024, 9, true],
  ])('of %i routes to the %i largest logits', async (count, chosen, normalized) => {
    const [logits, scales] = [gaussian(3, count), gaussian(1, count, 2).data];
    const expected = [0, 1, 2].flatMap((row) => {
      const own = [...logits.data.subarray(row * count, (row + 1) * count)];
      const least = own.toSorted((a, b) => b - a)[chosen - 1];
      const weights = softmax(own.map((logit) => (normalized && logit < least ? -Infinity : logit)));
      return own.map((logit, expert) => (logit < least ? 0 : weights[expert] * scales[expert]));
    });
    expect(
      largestGap(
        await routed(engine, logits, { chosen, normalized, scales: scope.vector(scales) }),
        expected,
      ),
    ).toBeLessThan(1e-6);
  });

  it('takes the first of equals, and passes on what is not a number', async () => {
    const logits = { data: [0, 1, 1, 1, 0, NaN, 1, 2, Infinity, 0, 0, 0], shape: [3, 4] };
    expect(await routed(engine, logits, { chosen: 2, normalized: true })).toEqual([
      0,
      0.5,
      0.5,
      0,
      ...Array(8).fill(NaN),
    ]);
  });

  // Three threads take whole experts if there are 3 or 24 alike, and otherwise share each.
  it.each([2, 3, 24])(
    "adds up %i weighted outputs, with a token's bits the same in any company",
    async (count) => {
      const [tokens, width] = [41, 19];
      const matrices = Array.from({ length: count }, (_, expert) => gaussian(width, width, expert + 5));
      const graph = new Graph();
      const [x, weights] = [graph.input(width), graph.input(count)];
      const layers = new Map();
      const output = graph.experts(x, weights, (own, input, index) =>
        own.linear(own.activate(input, 'relu'), {
          name: String(index),
          role: 'block',
          inputs: width,
          outputs: width,
        }),
      );
      for (const [index, matrix] of matrices.entries())
        layers.set(
          String(index),
          await loadFloatMatrix(
            engine,
            upload(matrix),
            scope.bytes(residentBytes({ inputs: width, outputs: width })),
          ),
        );
      const plan = compilePlan(
        scope,
        graph,
        { layers, vectors: new Map() },
        { ports: [x, weights, output] },
      ).handle;
      const [inputs, shares] = [gaussian(tokens, width), gaussian(tokens, count, 2)];
      // The first token goes to all the experts, and the second to none.
      shares.data = shares.data.map((share, at) =>
        at < count || (at >= 2 * count && share > 0) ? share : 0,
      );
      const ports = [upload(inputs), upload(shares), scope.matrix(tokens, width)];
      await engine.run('runPlan', { plan, rows: tokens, ports });
      const together = ports[2].read();
      const products = matrices.map((matrix) =>
        plainProduct({ ...inputs, data: inputs.data.map((value) => Math.max(value, 0)) }, matrix),
      );
      const expected = Array.from(together, (_, at) =>
        products.reduce(
          (sum, own, expert) => sum + own[at] * shares.data[Math.floor(at / width) * count + expert],
          0,
        ),
      );
      expect(relativeError(together, expected)).toBeLessThan(1e-6);
      ports[2].write(together.map(() => NaN));
      for (let row = 0; row < tokens; row++)
        await engine.run('runPlan', { plan, rows: 1, ports: ports.map((port) => port.rowRange(row, 1)) });
      expect(ports[2].read()).toEqual(together);
    },
  );

  it.each([1, 15, 67])('has gates of %i that follow their formulas', async (width) => {
    const [x, y] = [1, 2].map((seed) => ({
      ...gaussian(1, width, seed),
      data: gaussian(1, width, seed).data.map((value) => 3 * value),
    }));
    const ports = [upload(x), upload(y), scope.matrix(1, width), scope.matrix(1, width)];
    const operation = {
      kind: 'activate',
      function: 'sigmoid',
      input: slot(0, width),
      factor: slot(1, width),
    };
    await runOperations(engine, ports, [
      { ...operation, output: slot(2, width) },
      { ...operation, output: slot(3, width), clamped: { limit: 2, slope: 1.7 } },
    ]);
    const clamped = x.data.map((value, at) => {
      const gate = Math.min(value, 2);
      return (gate / (1 + Math.exp(-1.7 * gate))) * (Math.max(-2, Math.min(y.data[at], 2)) + 1);
    });
    expect(
      largestGap(
        ports[2].read(),
        x.data.map((value, at) => y.data[at] / (1 + Math.exp(-value))),
      ),
    ).toBeLessThan(1e-5);
    expect(largestGap(ports[3].read(), clamped)).toBeLessThan(1e-5);
  });
});
