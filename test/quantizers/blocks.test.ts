import { expect, it } from 'vitest';
import { quantizeTensor } from '../../ts/index.js';
import { describeOnEachIsa } from '../support/engines.js';
import { expectFailure } from '../support/failure.js';
import { symmetricNoise } from '../support/noise.js';
import { decibels, gaussian, largestGap, relativeError } from '../support/numbers.js';

const recipeOf = (format): any => ({ extends: 'q4_0', weights: { format } });

describeOnEachIsa("the solver of GGUF's blocks", () => {
  // 6.02 dB a bit is the limit for any code, and good scalar grids lose 3 to 8 dB to it.
  it.each([
    ['q4_0', 4.5],
    ['q4_k', 4.5],
    ['q6_k', 6.5625],
    ['q8_0', 8.5],
  ])("gives %s GGUF's size, and the error of a good scalar grid", async (format, bits) => {
    const weights = gaussian(33, 1024);
    const packed = await quantizeTensor(weights, recipeOf(format));
    const loss = 6.02 * bits - decibels(packed.dequantize().data, weights.data);
    expect([packed.bitsPerWeight, loss > 3, loss < 5.5], String(loss)).toEqual([bits, true, true]);
  });

  // llama.cpp's quantizer gives these decibels, which a sample of this size holds to about 0.1.
  it.each([
    ['q4_0', 21.78],
    ['q4_k', 23.02],
  ])("comes within 0.15 dB of llama.cpp's %s", async (format, theirs) => {
    const weights = gaussian(64, 1024);
    const packed = await quantizeTensor(weights, recipeOf(format));
    expect(Math.abs(decibels(packed.dequantize().data, weights.data) - theirs)).toBeLessThan(0.15);
  });

  it.each([
    ['q4_k', 4, 32],
    ['q6_k', 6, 16],
  ])('covers a loud group at any place in a block of %s', async (format, bits, size) => {
    const groups = 256 / size;
    const weights = gaussian(groups, 256);
    weights.data = weights.data.map((value, at) =>
      Math.floor((at % 256) / size) === at >> 8 ? 8 * value : value,
    );
    const { data } = (await quantizeTensor(weights, recipeOf(format))).dequantize();
    for (let group = 0; group < groups; group++) {
      const [actual, loud] = [data, weights.data].map((all) =>
        all.subarray((256 + size) * group).subarray(0, size),
      );
      // The search does no worse than the grid that just covers the group, whose errors are within half a cell.
      const cell = (2 * Math.max(...loud.map(Math.abs))) / (2 ** bits - 1);
      expect((relativeError(actual, loud) * Math.hypot(...loud)) / Math.sqrt(size)).toBeLessThan(cell / 2);
    }
  });

  it.each(['q4_0', 'q4_k', 'q6_k', 'q8_0'])(
    'keeps flat, one-signed and wildly scaled rows in %s',
    async (format) => {
      const rows = [
        () => 0,
        () => 3,
        Math.abs,
        (v) => -Math.abs(v),
        (v) => 1e-4 * v,
        (v, k) => (k % 2 ? 1e4 : 1e-9) * v,
      ];
      const data = gaussian(rows.length, 256).data.map((value, at) => rows[at >> 8](value, at % 256));
      const packed = await quantizeTensor({ data, shape: [rows.length, 256] }, recipeOf(format));
      const pair = (row: number) =>
        [packed.dequantize().data, data].map((all) => all.subarray(256 * row, 256 * (row + 1))) as [any, any];
      expect(largestGap(...pair(0))).toBeLessThan(1e-7);
      // None of these rows has a wider range for its power than a Gaussian whose every other value is zero.
      const bound = 1.2 * Math.sqrt(2 * symmetricNoise(2 ** (Number(format[1]) - 1) - 1, 16));
      for (let row = 1; row < rows.length; row++) expect(relativeError(...pair(row))).toBeLessThan(bound);
    },
  );

  it('refuses a weight that no half can scale', async () => {
    await expectFailure(
      quantizeTensor({ data: [1e6, 1], shape: [1, 2] }, 'q4_0'),
      'LIMIT_EXCEEDED',
      'halves',
    );
  });
});
