import { describe, expect, it } from 'vitest';
import { matmul, quantizeTensor } from '../../ts/index.js';
import { PRESETS } from '../../ts/recipes/presets.js';
import { expectFailure } from '../support/failure.js';
import { asRounded } from '../support/grids.js';
import { expectWithin, lowShare, presetNoise } from '../support/noise.js';
import { correlated, gaussian, largestGap, plainProduct, relativeError } from '../support/numbers.js';

// Forty-five rows and nine tokens sample a noise to within about 7%.
const SAMPLED = [0.8, 1.2];

// Feedback turns the Hessian's arithmetic mean of eigenvalues into, at best, their geometric mean. In `correlated`, a
// channel has 1 - 0.9^2 of its variance to itself, and the channels' log-normal sizes add a factor of e^(-1/2).
// Without a rotation it gains the first factor alone. A trellis cannot feed back the errors of its last few dozen steps,
// which are still undecided, and loses their share of the gain.
function withFeedback(format: string, width: number) {
  const undecided = format === 'trellis' ? 32 / width : 0;
  return [0.9 * Math.sqrt(0.19 * Math.exp(-0.5)), SAMPLED[1] * Math.sqrt(0.19 + 0.81 * undecided)];
}

// A search that sees the inputs, or smoothing, spares the loud channels but cannot use their correlation.
const WITH_SEARCH = [0.9 * Math.sqrt(Math.exp(-0.5)), SAMPLED[1]];

/** Without a rotation, the range of these inputs is wider than a Gaussian's, so it is taken from them. */
function inputError(preset: string, x, calibration) {
  const largest = (tensor) => largestGap(tensor.data, new Float32Array(tensor.data.length));
  if (preset === 'zipper') {
    const width = x.shape[1];
    const steps = x.data.map((_, at) => {
      const [row, group] = [at - (at % width), at - ((at % width) % 64)];
      return largest({ data: x.data.subarray(group, Math.min(group + 64, row + width)) }) / 7;
    });
    return (Math.sqrt(lowShare(width) / 12) * Math.hypot(...steps)) / Math.hypot(...x.data);
  }
  const scale = preset === 'optimal-scale' && calibration ? largest(calibration) / 127 : undefined;
  return ['dgq', 'optimal-scale'].includes(preset)
    ? relativeError(asRounded(x, 'int8', scale).data, x.data)
    : Math.sqrt(presetNoise(preset, x.shape[1]).inputs);
}

describe('quantizeTensor and matmul', () => {
  it.each([...PRESETS.keys()].flatMap((preset) => [172, 576].map((width) => [preset, width] as const)))(
    'have the noise that theory gives to the weights and the inputs of %s at width %i',
    async (preset, width) => {
      const [w, x] = [gaussian(45, width), correlated(9, width, 5)];
      const { rounding, weights } = PRESETS.get(preset)!;
      const feedsBack = rounding.method === 'error-feedback';
      for (const activations of [undefined, correlated(700, width)]) {
        const packed = await quantizeTensor(w, preset, { activations });
        const [product, ofWeights] = [await matmul(x, packed), plainProduct(x, packed.dequantize())];
        expect(product.shape).toEqual([9, 45]);
        const band = activations ? WITH_SEARCH : SAMPLED;
        expectWithin(
          relativeError(ofWeights, plainProduct(x, w)),
          Math.sqrt(presetNoise(preset, width).weights),
          activations && feedsBack ? withFeedback(weights.format, width) : band,
        );
        const [measured, predicted] = [
          relativeError(product.data, ofWeights),
          inputError(preset, x, activations),
        ];
        if (predicted > 0) expectWithin(measured, predicted, band);
        else expect(measured).toBeLessThan(Math.sqrt(width) * 2 ** -24);
      }
    },
  );

  it.each([...PRESETS.keys()])('multiply a single input channel under %s', async (preset) => {
    const [w, x] = [gaussian(45, 1), correlated(9, 1, 5)];
    // A value alone under its scale loses no more than one of many does, or else what is clipped off.
    const { weights, inputs } = presetNoise(preset, 32);
    for (const activations of [undefined, correlated(700, 1)]) {
      const packed = await quantizeTensor(w, preset, { activations });
      const { data, shape } = await matmul(x, packed);
      expect(shape).toEqual([9, 45]);
      expect(relativeError(data, plainProduct(x, packed.dequantize()))).toBeLessThan(
        Math.max(1.5 * Math.sqrt(inputs), 1 - PRESETS.get(preset)!.activations.clip) + 2 ** -22,
      );
      expect(relativeError(packed.dequantize().data, w.data)).toBeLessThan(Math.sqrt(weights));
    }
  });

  it('solve a layer that is cut into pieces', async () => {
    const w = gaussian(1000, 4544);
    expectWithin(
      relativeError((await quantizeTensor(w)).dequantize().data.subarray(-4544), w.data.subarray(-4544)),
      Math.sqrt(presetNoise('default', 4544).weights),
      [0.95, 1.05],
    );
  });

  it('count every stored byte in the bits per weight', async () => {
    const w = gaussian(16, 256);
    expect((await quantizeTensor(w, 'rtn')).bitsPerWeight).toBe(4 + (16 + 4) / 128);
    expect((await quantizeTensor(w, 'default', { bits: 3 })).bitsPerWeight).toBe(
      3 + 64 / 256 + (8 * 48) / 4096,
    );
    expect((await quantizeTensor(w, 'default', { bits: 6 })).bitsPerWeight).toBe(6 + 8 / 64 + 32 / 256);
    expect((await quantizeTensor(w, 'dgq', { activations: w })).bitsPerWeight).toBe(
      4 + 8 / 128 + 32 / 256 + 16 / 16,
    );
  });

  it('leave their arguments alone, and survive a buffer detached during the call', async () => {
    const [w, x] = [gaussian(64, 256), gaussian(4, 256)];
    const packed = await quantizeTensor(w, { activations: { scale: 'static' } }, { activations: x });
    expect([w, x]).toEqual([gaussian(64, 256), gaussian(4, 256)]);
    const expected = await matmul(x, packed);
    const running = matmul(x, packed);
    structuredClone(x.data.buffer, { transfer: [x.data.buffer] });
    expect(await running).toEqual(expected);
    await expectFailure(matmul(x, packed), 'INVALID_ARGUMENT', 'length');
  });

  it('say what is wrong with their arguments', async () => {
    const w = gaussian(2, 4);
    const packed = await quantizeTensor(w);
    const bad = { data: [1, 2, NaN, 4], shape: [1, 4] };
    await expectFailure(quantizeTensor(bad), 'NOT_FINITE', '"weights"');
    await expectFailure(quantizeTensor(w, 'gptq', { activations: bad }), 'NOT_FINITE', '"activations"');
    await expectFailure(matmul(bad, packed), 'NOT_FINITE', '"input"');
    await expectFailure(matmul(gaussian(1, 5), packed), 'INVALID_ARGUMENT', '[any, 4]');
    await expectFailure(matmul(w, { ...packed }), 'INVALID_ARGUMENT', 'quantizeTensor');
    await expectFailure(quantizeTensor({ ...w, shape: [8] }), 'INVALID_ARGUMENT', 'shape');
    await expectFailure(quantizeTensor({ ...w, shape: [2, 2 ** 30] }), 'LIMIT_EXCEEDED', '131072');
    await expectFailure(quantizeTensor(null as any), 'INVALID_ARGUMENT');
    await expectFailure(quantizeTensor(w, 'rtn', { bits: 7 }), 'INVALID_ARGUMENT', 'bits');
    await expectFailure(
      quantizeTensor(w, 'rtn', { bitz: 4 } as any),
      'INVALID_ARGUMENT',
      'Did you mean "bits"',
    );
    await expectFailure(quantizeTensor(w, 'rtn', { device: 'cuda' }), 'DEVICE_UNAVAILABLE', 'CUDA');
  });
});

it.each(['default', 'rtn'])('%s solves larger pieces on many threads, to the same weights', async (name) => {
  const weights = gaussian(260, 16_384);
  const weightsOn = async (threads: number) =>
    (await quantizeTensor(weights, name, { threads })).dequantize().data;
  expect(largestGap(await weightsOn(8), await weightsOn(1))).toBe(0);
});
