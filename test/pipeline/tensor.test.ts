import { describe, expect, it } from 'vitest';
import { matmul, quantizeTensor } from '../../ts/index.js';
import { PRESETS } from '../../ts/recipes/presets.js';
import { expectFailure } from '../support/failure.js';
import { correlated, gaussian, plainProduct, relativeError } from '../support/numbers.js';

describe('quantizeTensor and matmul', () => {
  it.each([...PRESETS.keys()].flatMap((preset) => [1, 172, 576].map((width) => [preset, width] as const)))(
    'agree with the dequantized weights under %s at width %i',
    async (preset, width) => {
      const [w, x] = [gaussian(45, width), correlated(9, width, 5)];
      for (const activations of [undefined, correlated(700, width)]) {
        const packed = await quantizeTensor(w, preset, { activations });
        const product = await matmul(x, packed);
        expect(product.shape).toEqual([9, 45]);
        const [ofInputs, ofBoth] = {
          fp4: [0.2, 0.25],
          gbs: [0.2, 0.3],
          zipper: [0.35, 0.35],
          dpq: [0.04, 0.16],
          gptvq: [0.03, 0.25],
          pvq: [0.03, 0.25],
        }[preset] ?? [0.03, 0.16];
        expect(relativeError(product.data, plainProduct(x, packed.dequantize()))).toBeLessThan(ofInputs);
        expect(relativeError(product.data, plainProduct(x, w))).toBeLessThan(ofBoth);
      }
    },
  );

  it('solve a layer that is cut into pieces', async () => {
    const w = gaussian(1000, 4544);
    expect(
      relativeError((await quantizeTensor(w)).dequantize().data.subarray(-4544), w.data.subarray(-4544)),
    ).toBeLessThan(0.1);
  });

  it('count every stored byte in the bits per weight', async () => {
    const w = gaussian(16, 256);
    expect((await quantizeTensor(w, 'rtn')).bitsPerWeight).toBe(4 + (16 + 4) / 128);
    expect((await quantizeTensor(w, 'default', { bits: 3 })).bitsPerWeight).toBe(3 + 8 / 64 + 32 / 256);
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
