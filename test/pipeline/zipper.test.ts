import { describe, expect, it } from 'vitest';
import { inspect, matmul, quantizeTensor } from '../../ts/index.js';
import { expectFailure } from '../support/failure.js';
import { load, quantizeTiny, tinyModel } from '../support/models.js';
import { expectWithin, symmetricNoise } from '../support/noise.js';
import { gaussian, largestGap, plainProduct, relativeError, roundEven } from '../support/numbers.js';
import { TINY_PROMPT } from '../support/tiny-models.js';

function withLoudChannels(tensor, every: number, factor: number) {
  return { ...tensor, data: tensor.data.map((value, at) => (at % every === 7 ? factor * value : value)) };
}

describe('the bit split', () => {
  it('reproduces every 6-bit integer when it is exact, and the even ones when it is halved', async () => {
    for (const [split, top] of [
      ['exact', 31],
      ['halved', 15],
    ] as const) {
      const w = gaussian(70, 333);
      const expected = w.data.map((value, at) => {
        const row = w.data.subarray(at - (at % 333), at - (at % 333) + 333);
        const scale = Math.fround(largestGap(row, new Float32Array(333)) / top);
        return scale * roundEven(Math.fround(value / scale));
      });
      const packed = await quantizeTensor(w, { extends: 'zipper', weights: { split } });
      expect(largestGap(packed.dequantize().data, expected)).toBeLessThan(1e-6);
    }
  });

  it('has the noise and the size that Gaussian weights should give', async () => {
    const w = gaussian(128, 4096);
    const [exact, halved] = await Promise.all(
      (['exact', 'halved'] as const).map((split) =>
        quantizeTensor(w, { extends: 'zipper', weights: { split } }),
      ),
    );
    // The largest magnitude of a row varies by 8%, and so its mean over 128 rows by 0.7%.
    expectWithin(
      relativeError(exact.dequantize().data, w.data),
      Math.sqrt(symmetricNoise(31, 4096)),
      [0.98, 1.02],
    );
    expectWithin(
      relativeError(halved.dequantize().data, w.data),
      Math.sqrt(symmetricNoise(15, 4096)),
      [0.98, 1.02],
    );
    expect(exact.bitsPerWeight).toBe(4 + 3 + 32 / 4096 + 32 / 128);
  });

  it('stores only the channels that need a high part', async () => {
    const packed = await quantizeTensor(withLoudChannels(gaussian(64, 2000), 100, 30), {
      extends: 'zipper',
      weights: { split: 'halved' },
    });
    expect(packed.bytes).toBe(64 * (1000 + 4) + 20 * 4 + (64 * 20 * 2) / 8);
  });

  it('saves and loads a layer with no high part', async () => {
    const edit = (tensors) => tensors.get('model.layers.0.mlp.up_proj.weight').data.fill(0);
    const source = tinyModel('llama', {}, { edit });
    const { output } = await quantizeTiny(source, {
      recipe: { extends: 'zipper', activations: { bits: 8 } },
    });
    const densities = (await inspect(output)).layers
      .slice(1, 8)
      .map(({ highDensity }) => Math.sign(highDensity!));
    expect(densities).toEqual([1, 1, 1, 1, 1, 0, 1]);
    const exact = await (await load(source)).logits(TINY_PROMPT);
    const errorOf = async (folder: string) =>
      relativeError(await (await load(folder)).logits(TINY_PROMPT), exact);
    expect(await errorOf(output)).toBeLessThan(
      await errorOf((await quantizeTiny(source, { recipe: 'rtn' })).output),
    );
  });

  it.each([
    [{ weights: { bits: 3 } }, '4 bits'],
    [{ weights: { groupSize: 64 } }, '"row"'],
    [{ head: { weights: { format: 'bit-split' } } }, 'only the decoder layers'],
    [{ transforms: { smoothing: 'power' } }, 'migration'],
  ])('refuses %j', async (changes, cause) => {
    await expectFailure(
      quantizeTensor(gaussian(2, 4), { extends: 'zipper', ...changes } as any),
      'INVALID_RECIPE',
      cause,
    );
  });
});

describe('activations with a scale for each group', () => {
  it.each([
    [4, 1],
    [4, 0.75],
    [3, 1],
    [6, 1],
  ])('take %i bits under whole multiples of one scale, clipped at %f', async (bits, clip) => {
    const x = withLoudChannels(gaussian(3, 150), 225, 9);
    const identity = {
      data: new Float32Array(150 * 150).map((_, at) => Number(at % 151 === 0)),
      shape: [150, 150],
    };
    const recipe = {
      extends: 'rtn',
      weights: { format: 'dual-grained', bits: 8 },
      activations: { format: 'integer', scale: 'per-group', groupSize: 64, bits, clip },
    };
    const top = 2 ** (bits - 1) - 1;
    const most = Math.floor(127 / top);
    const largest = (first: number, end: number) => Math.max(...x.data.subarray(first, end).map(Math.abs));
    const expected = x.data.map((value, at) => {
      const [row, group] = [at - (at % 150), at - ((at % 150) % 64)];
      const share = largest(group, Math.min(group + 64, row + 150)) / largest(row, row + 150);
      const scale = ((clip * largest(row, row + 150)) / top / most) * Math.ceil(most * share);
      return scale * Math.max(-top, Math.min(top, roundEven(value / scale)));
    });
    expect(
      relativeError((await matmul(x, await quantizeTensor(identity, recipe as any))).data, expected),
    ).toBeLessThan(1e-6);
  });
});

describe('migration', () => {
  const [w, x] = [gaussian(48, 200), withLoudChannels(gaussian(400, 200, 2), 50, 40)];
  const errorOf = async (changes) => {
    const packed = await quantizeTensor(
      w,
      { extends: 'zipper', weights: { split: 'halved' }, activations: { scale: 'per-token' }, ...changes },
      { activations: x },
    );
    return relativeError((await matmul(x, packed)).data, plainProduct(x, w));
  };

  it('finds the strength with the least error in the output', async () => {
    const errors = await Promise.all(
      Array.from({ length: 11 }, (_, tenths) => errorOf({ transforms: { alpha: tenths / 10 } })),
    );
    expect(await errorOf({})).toBe(Math.min(...errors));
    expect(Math.min(...errors)).toBeLessThan(0.7 * errors[0]);
  });

  it('does better with a high part than into plain 4-bit weights', async () => {
    expect(await errorOf({})).toBeLessThan(0.7 * (await errorOf({ weights: { format: 'integer' } })));
  });

  it('composes with a rotation, error feedback and correction', async () => {
    const more = {
      transforms: { hadamard: true },
      rounding: { method: 'error-feedback' },
      afterwards: { correction: 'channel' },
    };
    // After a rotation, the noise of both operands grows with |x / k|^2 |w k|^2. By Cauchy and Schwarz, the best
    // factors k leave the squared sum of the channels' sizes: 196 of 1, and 4 of 40.
    const share = (196 + 4 * 40) ** 2 / (200 * (196 + 4 * 40 ** 2));
    // Only the low part, which has half of Gaussian weights' power, meets rounded inputs. Feedback scales the weights'
    // noise by the geometric over the arithmetic mean of the smoothed channels' variances.
    const gain = 40 ** (4 / 200) / ((196 + 4 * 40) / 200);
    const noise = share * (symmetricNoise(7, 200) / 2 + gain * symmetricNoise(15, 200));
    expectWithin(await errorOf(more), Math.sqrt(noise), [0.85, 1.15]);
  });
});
