import { expect, it } from 'vitest';
import { codebooksFromBasis } from '../../ts/codecs/codebook.js';
import { quantizeTensor } from '../../ts/index.js';
import { basisOf, coefficientsOf } from '../../ts/quantizers/low-rank.js';
import { describeOnEachIsa, scope, upload } from '../support/engines.js';
import {
  correlated,
  decibels,
  gaussian,
  largestGap,
  plainProduct,
  relativeError,
} from '../support/numbers.js';

function recipeOf(codebooks: object, rest: object = {}) {
  return { extends: 'gptvq', transforms: { hadamard: false }, codebooks, ...rest };
}

async function outputError(w, x, recipe, bits = 2) {
  const actual = (await quantizeTensor(w, recipe, { activations: x, bits })).dequantize();
  return relativeError(plainProduct(x, actual), plainProduct(x, w));
}

it('finds the basis of codebooks that have a low rank', () => {
  const centroids = Float32Array.from(
    plainProduct(gaussian(50, 2), gaussian(8, 2, 5)),
    (value) => 30 * value,
  );
  const basis = basisOf(centroids, 8, 2);
  const coefficients = coefficientsOf(centroids, basis, 2);
  expect(relativeError(codebooksFromBasis(coefficients, basis, 2), centroids)).toBeLessThan(1e-5);
  expect(Math.max(...coefficients.map(Math.abs))).toBeCloseTo(64, 3);
});

describeOnEachIsa('codebooks', (engine) => {
  const large = gaussian(256, 768);

  // A codebook that is fitted to few vectors does somewhat better on them than converged k-means on many.
  it.each([
    [1, 3, 14.62, 'mahalanobis'],
    [2, 2, 9.67, 'mahalanobis'],
    [2, 2, 9.67, 'k-means++'],
    [2, 3, 15.23, 'mahalanobis'],
    [4, 2, 10.07, 'k-means++'],
  ])('of %i dimensions at %i bits pass %d dB from %s seeds', async (dimensions, bits, converged, seeding) => {
    const packed = await quantizeTensor(large, recipeOf({ dimensions, seeding }), { bits });
    const quality = decibels(packed.dequantize().data, large.data);
    expect(quality).toBeGreaterThan(converged);
    expect(quality).toBeLessThan(converged + 0.6);
  });

  it.each([
    [1, 2, 0.125],
    [1, 2, 0.25],
    [1, 4, 0.125],
    [2, 2, 0.25],
    [2, 3, 0.125],
    [2, 3, 0.25],
    [2, 4, 0.125],
    [4, 2, 0.125],
    [4, 2, 0.25],
  ])("of %i dimensions at %i bits and a cost of %d have the paper's size", async (dimensions, bits, cost) => {
    const { bitsPerWeight } = await quantizeTensor(large, recipeOf({ dimensions, cost, iterations: 0 }), {
      bits,
    });
    expect(bitsPerWeight).toBeCloseTo(bits + cost + 8 / 768, 3);
  });

  it.each([1, 2, 4])(
    "choose each vector's entry of %i dimensions as trying them all would",
    async (dimensions) => {
      // Seven channels leave the last vectors short.
      const vectorOf = (channel) => 4 * Math.floor(channel / (4 * dimensions)) + (channel % 4);
      const channels = Int32Array.of(0, 1, 2, 3, 4, 5, 6).toSorted((a, b) => vectorOf(b) - vectorOf(a));
      const [targets, centroids, lower] = [
        gaussian(7, 19),
        gaussian(5, 16 * dimensions, 2),
        gaussian(7, 7, 3).data,
      ];
      const scales = gaussian(1, 19, 4).data.map(Math.exp);
      const [codes, rounded] = [scope.matrix(dimensions === 1 ? 7 : 4, 19), scope.matrix(7, 19)];
      const codebooks = {
        inputs: 7,
        dimensions,
        entries: 16,
        bookRows: 4,
        groupSize: 7,
        scales: scope.vector(scales),
        codes,
      };
      const factor = upload({ data: lower, shape: [7, 7] });
      await engine.run('roundToCodebooks', {
        codebooks,
        centroids: upload(centroids),
        targets: upload(targets),
        channels,
        factor,
        rounded,
      });

      const expected = new Float32Array(7 * 19);
      for (let output = 0; output < 19; output++) {
        for (const vector of new Set([...channels].map(vectorOf))) {
          const places = [...channels.keys()].filter((place) => vectorOf(channels[place]) === vector);
          const lossOf = (entry: number) => {
            for (const place of places) {
              const component = Math.floor(channels[place] / 4) % dimensions;
              expected[place * 19 + output] =
                scales[output] * centroids.data[((output >> 2) * 16 + entry) * dimensions + component];
            }
            const residual = (row: number) =>
              [...Array(row + 1).keys()].reduce(
                (sum, j) =>
                  sum + lower[row * 7 + j] * (targets.data[j * 19 + output] - expected[j * 19 + output]),
                0,
              );
            return places.reduce((sum, row) => sum + residual(row) ** 2, 0);
          };
          const losses = Array.from({ length: 16 }, (_, entry) => lossOf(entry));
          lossOf(losses.indexOf(Math.min(...losses)));
        }
      }
      expect(largestGap(rounded.read(), expected)).toBe(0);
    },
  );

  const [w, x] = [gaussian(37, 301), correlated(900, 301)];
  w.data.fill(0, 0, 301);

  it.each([{ dimensions: 1 }, { dimensions: 1, rank: 'half' }, { dimensions: 2 }, { dimensions: 4 }])(
    '%j gain from error feedback, and again from the update',
    async (codebooks) => {
      const errorOf = (method, codebookUpdate) =>
        outputError(w, x, recipeOf(codebooks, { rounding: { method }, afterwards: { codebookUpdate } }));
      const [nearest, fed] = [await errorOf('nearest', 0), await errorOf('error-feedback', 0)];
      expect(fed).toBeLessThan(0.7 * nearest);
      expect(await errorOf('nearest', 8)).toBeLessThan(0.99 * nearest);
      expect(await errorOf('error-feedback', 8)).toBeLessThan(fed);
    },
  );

  it('are updated to an exact fit where the inputs span fewer directions than a codebook has entries', async () => {
    const [rows, few] = [gaussian(4, 256), gaussian(3, 256, 2)];
    const errorOf = (codebookUpdate) =>
      outputError(
        rows,
        few,
        recipeOf({ cost: 0.25 }, { rounding: { method: 'nearest' }, afterwards: { codebookUpdate } }),
      );
    expect(await errorOf(30)).toBeLessThan(0.1 * (await errorOf(0)));
  });

  it('are updated by conjugate gradients, which solve a system of rank three in three steps', async () => {
    const [row, few] = [gaussian(1, 256), gaussian(3, 256, 2)];
    // Tokens of unlike sizes make the system ill-conditioned, where steepest descent would need hundreds.
    few.data = few.data.map((value, at) => value * 3 ** (at >> 8));
    const errorOf = (codebookUpdate) =>
      outputError(
        row,
        few,
        recipeOf({ cost: 0.25 }, { rounding: { method: 'nearest' }, afterwards: { codebookUpdate } }),
      );
    const [three, many] = [await errorOf(3), await errorOf(200)];
    expect(three).toBe(many);
    expect(three).toBeLessThan(await errorOf(2));
  });

  it('gain from normalising groups whose sizes differ', async () => {
    const uneven = { ...large, data: large.data.map((value, at) => value * 2 ** (((at >> 4) * 7919) % 3)) };
    const qualityOf = async (groupSize) =>
      decibels(
        (await quantizeTensor(uneven, recipeOf({}, { weights: { groupSize } }), { bits: 2 })).dequantize()
          .data,
        uneven.data,
      );
    expect(await qualityOf(16)).toBeGreaterThan((await qualityOf('row')) + 1);
  });
});
