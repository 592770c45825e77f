import { expect, it, vi } from 'vitest';
import { fitQuantizer, quantizeTensor } from '../../ts/index.js';
import { resolveRecipe } from '../../ts/recipes/resolve.js';
import { dequantize } from '../../ts/runtime/packed-matrix.js';
import { loadPackedLayer, residentBytes } from '../../ts/runtime/loaded-layer.js';
import { RoundedLayer } from '../../ts/train/rounded-layer.js';
import { describeOnEachIsa, scope, upload } from '../support/engines.js';
import { gaussian, largestGap, relativeError } from '../support/numbers.js';

const GRIDS: any[] = [
  [{ bits: 4 }, { grid: 'uniform', bits: 4 }],
  [{ bits: 3 }, { grid: 'uniform', bits: 3 }],
  [{ format: 'minifloat' }, { grid: 'e2m1' }],
  [{ format: 'minifloat', bits: 8 }, { grid: 'e4m3' }],
];

function nearest(levels: number[], value: number) {
  return levels.reduce((best, level) => (Math.abs(level - value) < Math.abs(best - value) ? level : best));
}

describeOnEachIsa('the quantizers of training', (engine) => {
  async function layerOf(tensor, weights, rule: string, fits = 1) {
    const values = upload(tensor);
    const layer = new RoundedLayer(
      engine,
      scope,
      values,
      await resolveRecipe({ extends: 'statqat', weights, scales: { rule } } as any),
    );
    for (let fit = 0; fit < fits; fit++) await layer.weightGrid.fit(values);
    await layer.pack();
    return layer;
  }

  it.each(GRIDS)(
    'round to the grids that fitQuantizer finds, and pack what they round to, for %j',
    async (weights, grid) => {
      const w = gaussian(3, 173);
      w.data.forEach((_, at) => (w.data[at] += 0.3));
      for (const method of ['min-max', 'analytic'] as const) {
        for (const [groupSize, symmetric] of [
          ['row', true],
          ['row', false],
          ['tensor', false],
        ] as const) {
          const layer = await layerOf(w, { ...weights, groupSize, symmetric }, method);
          const size = groupSize === 'row' ? 173 : w.data.length;
          const expected = [];
          for (let first = 0; first < w.data.length; first += size) {
            const own = w.data.subarray(first, first + size);
            const { levels } = await fitQuantizer(own, { ...grid, method, symmetric });
            expected.push(...own.map((value) => nearest(levels, value)));
          }
          expect(relativeError(layer.rounded.read(), expected)).toBeLessThan(1e-4);
          const loaded = await loadPackedLayer(
            engine,
            scope,
            layer.packed,
            scope.bytes(residentBytes(layer.packed.layout)),
          );
          expect(largestGap(dequantize(loaded).data, layer.rounded.read())).toBe(0);
        }
      }
    },
  );

  it.each([
    [{}, [15, -15, 0, 2, -2, 4, 12, -14]],
    [{ format: 'minifloat' }, [6, 0.25, -0.25, 0.75, 1.25, -2.5, 3.5, 5]],
  ])('give a weight on a tie the code that quantize gives it, for %j', async (format, values) => {
    const w = { data: Float32Array.from({ length: 40 }, (_, at) => values[at % 8]), shape: [1, 40] };
    const weights = { ...format, symmetric: true };
    const trained = (await layerOf(w, weights, 'min-max')).rounded.read();
    vi.stubEnv('LOWBIT_ISA', 'scalar');
    const recipe: any = { extends: 'statqat', weights, scales: { rule: 'min-max' } };
    expect(largestGap(trained, (await quantizeTensor(w, recipe, { device: 'cpu' })).dequantize().data)).toBe(
      0,
    );
    expect(largestGap(trained, w.data)).toBe(1);
  });

  it.each([true, false])(
    'take one iterative step at a time from the analytic grid, symmetric: %s',
    async (symmetric) => {
      const w = {
        data: gaussian(1, 4001).data.map((value) => value * Math.abs(value) + 1),
        shape: [1, 4001],
      };
      const errorOf = async (rule: string, fits = 1) =>
        relativeError((await layerOf(w, { symmetric }, rule, fits)).rounded.read(), w.data);
      const errors = [
        await errorOf('analytic'),
        await errorOf('iterative'),
        await errorOf('iterative', 2),
        await errorOf('iterative', 300),
      ];
      expect(errors.slice(1).map((error, at) => error < errors[at])).toEqual([true, true, true]);
      const { meanSquaredError } = await fitQuantizer(w.data, { grid: 'uniform', bits: 4, symmetric });
      const power = w.data.reduce((sum, value) => sum + value ** 2, 0) / 4001;
      expect((errors[3] ** 2 * power) / meanSquaredError).toBeCloseTo(1, 1);
    },
  );

  it.each(['min-max', 'analytic', 'iterative'])(
    'keep rows of zeros and of one value under %s',
    async (rule) => {
      const w = { data: Float32Array.from({ length: 10 }, (_, at) => (at < 5 ? 0 : 2.5)), shape: [2, 5] };
      expect(largestGap((await layerOf(w, {}, rule, 3)).rounded.read(), w.data)).toBeLessThan(2e-3);
    },
  );
});
