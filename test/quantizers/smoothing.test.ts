import { expect, it } from 'vitest';
import { matmul, quantizeTensor } from '../../ts/index.js';
import { correlated, gaussian, transposed } from '../support/numbers.js';

const WIDTH = 96;
const [w, x] = [gaussian(40, WIDTH), correlated(300, WIDTH)];

function ofColumns(tensor, measure: (column: number[]) => number) {
  const { data, shape } = transposed(tensor);
  return Array.from({ length: WIDTH }, (_, at) =>
    measure([...data.subarray(at * shape[1], (at + 1) * shape[1])]),
  );
}

const largest = (column: number[]) => Math.max(...column.map(Math.abs));
const sorted = (values: number[]) => values.toSorted((a, b) => a - b);
const overMedian = (values: number[]) => values.map((value) => value / sorted(values)[WIDTH / 2]);

function toBfloat(value: number) {
  const unit = 2 ** (Math.floor(Math.log2(value)) - 7);
  return unit * Math.round(value / unit);
}

const [ofInputs, ofWeights] = [x, w].map((tensor) => ofColumns(tensor, largest));
const sizes = overMedian(ofColumns(x, (column) => Math.hypot(...column)));

it.each([
  [
    { smoothing: 'percentile', percentile: 75 },
    ofInputs.map((size) => Math.max(1, size / sorted(ofInputs)[0.75 * WIDTH - 1])),
  ],
  [{ smoothing: 'power', alpha: 0.4 }, sizes.map((size) => Math.max(size, 1 / 4) ** 0.4)],
  [
    { smoothing: 'migration', alpha: 0.4 },
    overMedian(ofInputs).map((size, at) => size ** 0.4 / overMedian(ofWeights)[at] ** 0.6),
  ],
])(
  'smoothing by %j is solving the layer with its factors moved from the inputs to the weights',
  async (transforms, exact) => {
    const factors = exact.map(toBfloat);
    const scaled = (tensor, power: number) => ({
      ...tensor,
      data: tensor.data.map((value, at) => value * Math.fround(factors[at % WIDTH] ** power)),
    });
    // Both the Hessian and the static scale must be those of the smoothed inputs.
    const recipe = { extends: 'gptq', activations: { format: 'integer', scale: 'static' } };
    const outputsOf = async (weights, activations, changes) =>
      (await matmul(activations, await quantizeTensor(weights, { ...recipe, ...changes }, { activations })))
        .data;
    const actual = await outputsOf(w, x, { transforms });
    const expected = await outputsOf(scaled(w, 1), scaled(x, -1), {});
    // The two differ in their last bits, which may tip a code on a tie and so change a token or an output channel.
    const equal = actual.filter((value, at) => Math.abs(value - expected[at]) < 1e-4);
    expect(equal.length / actual.length).toBeGreaterThan(0.9);
  },
);
