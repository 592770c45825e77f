import { describe, expect, it } from 'vitest';
import { quantizeTensor, roundWithFeedback } from '../../ts/index.js';
import { orderChannels } from '../../ts/quantizers/ordering.js';
import { describeOnEachIsa } from '../support/engines.js';
import { expectWithin, presetNoise } from '../support/noise.js';
import { correlated, gaussian, hessianOf, plainProduct, relativeError } from '../support/numbers.js';

/**
 * Optimal Brain Surgeon as first published, with no factorisation: round a channel, move the others along
 * its row of the inverse Hessian, and eliminate it. `round` gets the current weights of all channels.
 */
function surgeon(weights, hessian, channels: ArrayLike<number>, round) {
  const size = hessian.shape[0];
  const damping =
    (0.01 * hessian.data.reduce((sum, value, at) => sum + (at % (size + 1) === 0 ? value : 0), 0)) / size;
  const inverse = Array.from({ length: size }, (_, row) => hessian.data.slice(row * size, (row + 1) * size));
  inverse.forEach((row, i) => (row[i] += damping));
  const eliminate = (pivot: number, inverting: boolean) => {
    const value = inverse[pivot][pivot];
    if (inverting) inverse[pivot][pivot] = 1;
    const scaled = (inverse[pivot] = inverse[pivot].map((entry) => entry / value));
    for (const row of inverse.filter((other) => other !== scaled)) {
      const factor = row[pivot];
      if (inverting) row[pivot] = 0;
      for (let j = 0; j < size; j++) row[j] -= factor * scaled[j];
    }
    return scaled;
  };
  for (let pivot = 0; pivot < size; pivot++) eliminate(pivot, true);
  const rows = Array.from({ length: weights.shape[0] }, (_, row) =>
    Float64Array.from(weights.data.subarray(row * size, (row + 1) * size)),
  );
  Array.from(channels).forEach((channel, place) => {
    const direction = eliminate(channel, false);
    rows.forEach((row, output) => {
      const error = row[channel] - round(row, channel, place, output);
      for (const later of Array.from(channels).slice(place)) row[later] -= error * direction[later];
    });
  });
  return rows.flatMap((row) => [...row]);
}

const toQuarter = (value: number) => Math.round(4 * value) / 4;
const diagonalOf = ({ data, shape: [size] }) =>
  Float32Array.from({ length: size }, (_, i) => data[i * (size + 1)]);
const shareEqual = (actual, expected) =>
  expected.filter((value, at) => Math.abs(value - actual[at]) < 1e-4).length / expected.length;

let wideHessian;

describeOnEachIsa('the solver', () => {
  const [weights, inputs] = [gaussian(5, 300), correlated(700, 300)];
  const hessian = hessianOf(inputs);

  it.each(['natural', 'activation'] as const)(
    'makes the choices of Optimal Brain Surgeon in %s order',
    async (order) => {
      const diagonal = diagonalOf(hessian);
      const channels = [...diagonal.keys()].toSorted((a, b) =>
        order === 'natural' ? 0 : diagonal[b] - diagonal[a],
      );
      const expected = surgeon(weights, hessian, channels, (row, channel) => toQuarter(row[channel]));
      const { data } = await roundWithFeedback(weights, {
        hessian,
        order,
        round: (values) => values.set(values.map(toQuarter)),
      });
      expect(shareEqual(data, expected)).toBe(1);
    },
  );

  it("leaves each channel's term of the output error within half a cell, across several blocks", async () => {
    // With H = L' L the output error is |L d|^2, and each rounding leaves its row of L d within L[k, k] times half a cell.
    const size = 600;
    const lower = gaussian(size, size, 3);
    lower.data = lower.data.map((value, at) =>
      at % (size + 1) === 0 ? 1 : at % size < at / size ? value / 50 : 0,
    );
    const w = gaussian(3, size);
    const { data } = await roundWithFeedback(w, {
      hessian: (wideHessian ??= hessianOf(lower)),
      order: 'natural',
      damping: 0,
      round: (values) => values.set(values.map(toQuarter)),
    });
    const terms = plainProduct({ ...w, data: w.data.map((value, at) => value - data[at]) }, lower);
    expectWithin(Math.max(...terms.map(Math.abs)), 1 / 8, [0.99, 1.001]);
  });

  it('rounds several channels together from their updated values', async () => {
    const chosen = new Map();
    const expected = surgeon(weights, hessian, [...diagonalOf(hessian).keys()], (row, channel, _, output) => {
      if (channel % 7 === 0) chosen.set(output, row.map(toQuarter));
      return chosen.get(output)[channel];
    });
    const { data } = await roundWithFeedback(weights, {
      hessian,
      dimensions: 7,
      round: (values) => values.set(values.map(toQuarter)),
    });
    expect(shareEqual(data, expected)).toBe(1);
  });

  it.each(['natural', 'group-aware'] as const)(
    "is GPTQ with each group's range taken in its turn, in %s order",
    async (order) => {
      const { channels } = orderChannels(diagonalOf(hessian), order, 128, 256);
      const grids = new Map();
      const expected = surgeon(weights, hessian, channels, (row, channel, _, output) => {
        const first = channel - (channel % 128);
        if (!grids.has(`${output} ${first}`)) {
          const [low, high] = [Math.min, Math.max].map((extreme) =>
            extreme(0, ...row.subarray(first, first + 128)),
          );
          const unit = 2 ** (Math.floor(Math.log2((high - low) / 15)) - 7);
          const scale = Math.ceil((high - low) / 15 / unit) * unit;
          grids.set(`${output} ${first}`, { scale, zero: Math.round(7.5 - (low + high) / 2 / scale) });
        }
        const { scale, zero } = grids.get(`${output} ${first}`);
        return scale * Math.min(15 - zero, Math.max(-zero, Math.round(row[channel] / scale)));
      });
      const packed = await quantizeTensor(
        weights,
        { extends: 'gptq', rounding: { order } },
        { activations: inputs },
      );
      expect(shareEqual(packed.dequantize().data, expected)).toBe(1);
    },
  );

  it.each([
    { extends: 'gptq', rounding: { order: 'activation' } },
    { extends: 'gptq', weights: { groupSize: 'row' } },
    { rounding: { order: 'natural' } },
    { rounding: { order: 'activation' } },
    { weights: { bits: 2 } },
    { weights: { bits: 8 } },
  ])('at least halves the squared output error of nearest rounding under %j', async (recipe: any) => {
    const [w, unseen] = [gaussian(40, 300), correlated(100, 300, 7)];
    const errorOf = async (method) => {
      const packed = await quantizeTensor(
        w,
        { ...recipe, rounding: { ...recipe.rounding, method } },
        { activations: inputs },
      );
      return relativeError(plainProduct(unseen, packed.dequantize()), plainProduct(unseen, w)) ** 2;
    };
    expect(await errorOf('error-feedback')).toBeLessThan((await errorOf('nearest')) / 2);
  });
});

describe('group-aware order', () => {
  it('sorts within groups, and groups by their largest, keeping a short one whole', () => {
    const { channels, spans } = orderChannels(Float32Array.of(1, 5, 2, 9, 3, 4, 6, 7), 'group-aware', 3, 256);
    expect([...channels]).toEqual([3, 5, 4, 7, 6, 1, 2, 0]);
    expect(spans.map((span) => [span.first, span.count])).toEqual([
      [0, 3],
      [3, 2],
      [5, 3],
    ]);
  });
});

describe('a singular Hessian', () => {
  const weights = gaussian(8, 96);
  const cases = {
    'fewer tokens than channels': [gaussian(5, 96), /Only 5 calibration tokens/],
    'identical channels': [
      { data: new Float32Array(200 * 96).map((_, at) => Math.sin(Math.floor(at / 96))), shape: [200, 96] },
      /raised/,
    ],
    'dead channels': [
      { data: gaussian(200, 96).data.map((value, at) => (at % 3 ? value : 0)), shape: [200, 96] },
      /raised/,
    ],
    'only dead channels': [{ data: new Float32Array(200 * 96), shape: [200, 96] }, /raised/],
  } as const;

  it.each(Object.entries(cases))(
    'from %s gets more damping, and a warning',
    async (_, [activations, warning]) => {
      for (const preset of ['gptq', 'default']) {
        const packed = await quantizeTensor(
          weights,
          { extends: preset, rounding: { damping: 0 } },
          { activations },
        );
        expect(packed.warnings.join()).toMatch(warning);
        const { data, shape } = packed.dequantize();
        const errors = { data: data.map((value, at) => value - weights.data[at]), shape };
        const power = (values) => values.reduce((sum, value) => sum + value ** 2, 0);
        // On the inputs that it saw, feedback does no worse than nearest rounding, whose errors are independent.
        const nearest = presetNoise(preset, 96).weights;
        expect(power(plainProduct(activations, errors))).toBeLessThanOrEqual(
          nearest * shape[0] * power(activations.data),
        );
        // It pays in directions that they lack, where the damping must keep the weights from losing more than a bit.
        expectWithin(relativeError(data, weights.data), Math.sqrt(nearest), [0.8, 2]);
      }
    },
  );
});
