import { Random } from '../../ts/common/random.js';

export function gaussian(rows: number, columns: number, seed = 1) {
  const random = new Random(seed);
  const data = new Float32Array(rows * columns);
  for (let i = 0; i < data.length; i++) data[i] = random.normal();
  return { data, shape: [rows, columns] as [number, number] };
}

/** Inputs whose channels differ in size and follow their neighbours, so that error feedback has work to do. */
export function correlated(rows: number, columns: number, seed = 2) {
  const tensor = gaussian(rows, columns, seed);
  const sizes = gaussian(1, columns, 99).data.map((value) => Math.exp(value / 2));
  for (let i = 0; i < tensor.data.length; i++)
    if (i % columns > 0) tensor.data[i] = 0.4 * tensor.data[i] + 0.9 * tensor.data[i - 1];
  for (let i = 0; i < tensor.data.length; i++) tensor.data[i] *= sizes[i % columns];
  return tensor;
}

/** x times the transpose of w, in doubles. */
export function plainProduct(x, w) {
  const [[rows, depth], [outputs]] = [x.shape, w.shape];
  const [product, left, right] = [
    new Float64Array(rows * outputs),
    new Float64Array(x.data),
    new Float64Array(w.data),
  ];
  for (let row = 0; row < rows; row++)
    for (let output = 0; output < outputs; output++) {
      let sum = 0;
      for (let k = 0; k < depth; k++) sum += left[row * depth + k] * right[output * depth + k];
      product[row * outputs + output] = sum;
    }
  return product;
}

export function transposed({ data, shape: [rows, columns] }) {
  return {
    data: data.map((_, at) => data[(at % rows) * columns + Math.floor(at / rows)]),
    shape: [columns, rows],
  };
}

export function hessianOf(inputs) {
  const columns = transposed(inputs);
  return { data: plainProduct(columns, columns), shape: [inputs.shape[1], inputs.shape[1]] };
}

/** NaN if the lengths differ or any value is NaN, which fails every bound. */
export function largestGap(actual: ArrayLike<number>, expected: ArrayLike<number>) {
  let gap = actual.length === expected.length ? 0 : NaN;
  for (let i = 0; i < expected.length; i++) gap = Math.max(gap, Math.abs(actual[i] - expected[i]));
  return gap;
}

export function relativeError(actual: ArrayLike<number>, expected: ArrayLike<number>) {
  let [noise, signal] = [actual.length === expected.length ? 0 : NaN, 0];
  for (let i = 0; i < expected.length; i++) {
    noise += (actual[i] - expected[i]) ** 2;
    signal += expected[i] ** 2;
  }
  return Math.sqrt(noise / signal);
}

export function decibels(actual: ArrayLike<number>, expected: ArrayLike<number>) {
  return -20 * Math.log10(relativeError(actual, expected));
}

export function rangeOf(values: ArrayLike<number>) {
  const sorted = Float64Array.from(values).toSorted();
  return sorted.at(-1)! - sorted[0];
}

export function roundEven(value: number) {
  const rounded = Math.round(value);
  return rounded - value === 0.5 && rounded % 2 !== 0 ? rounded - 1 : rounded;
}

export function softmax(values: ArrayLike<number>) {
  const largest = Array.from(values).reduce((a, b) => Math.max(a, b));
  const powers = Array.from(values, (value) => Math.exp(value - largest));
  const total = powers.reduce((a, b) => a + b);
  return powers.map((power) => power / total);
}
