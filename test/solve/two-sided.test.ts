import { afterAll, describe, expect, it } from 'vitest';
import { tokenWeights } from '../../ts/calibration/output-fishers.js';
import { sumOf } from '../../ts/common/numbers.js';
import { Engine } from '../../ts/native/engine.js';
import { resolveRecipe } from '../../ts/recipes/resolve.js';
import { weightsOfMatrix } from '../../ts/runtime/float-weights.js';
import { dequantize } from '../../ts/runtime/packed-matrix.js';
import { loadPackedLayer, residentBytes } from '../../ts/runtime/loaded-layer.js';
import { solveLayer } from '../../ts/solve/solve-layer.js';
import { scope, upload } from '../support/engines.js';
import { expectFailure } from '../support/failure.js';
import { decibels, gaussian, hessianOf, plainProduct, transposed } from '../support/numbers.js';

const engine = new Engine({ threads: 1, device: 'cpu' });
afterAll(() => engine.close());

const [OUTPUTS, INPUTS, RANK] = [203, 256, 6];
const weights = gaussian(OUTPUTS, INPUTS);

async function solved(recipe, fisher?) {
  const request = {
    weights: weightsOfMatrix(upload(weights)),
    settings: await resolveRecipe(recipe),
    seed: 1,
    fisher,
  };
  const { packed } = await solveLayer({ engine }, scope, request);
  return dequantize(await loadPackedLayer(engine, scope, packed, scope.bytes(residentBytes(packed.layout))));
}

describe('two-sided rounding', () => {
  // The loss sees only a few directions of the outputs, so all but the last rows' errors can be made up for.
  const directions = gaussian(RANK, OUTPUTS, 2);
  const importance = hessianOf(directions).data.filter((_, at) => at % (OUTPUTS + 1) === 0);
  const leftOver = sumOf(importance.toSorted().subarray(0, OUTPUTS % 16), Number) / sumOf(importance, Number);
  const costOf = ({ data, shape }) => {
    const errors = { data: data.map((value, at) => value - weights.data[at]), shape };
    return plainProduct(directions, transposed(errors)).reduce((sum, value) => sum + value * value, 0);
  };

  it.each(['trellis', { weights: { format: 'dual-grained' } }, 'w4a16', 'q4_k'])(
    'hides the errors of %j from the directions that matter, and barely adds to them',
    async (recipe) => {
      const plain = await solved(recipe);
      const twoSided = await solved(recipe, { products: upload(hessianOf(directions)), tokens: 1e6 });
      expect(costOf(twoSided) / costOf(plain)).toBeGreaterThan(leftOver);
      expect(costOf(twoSided) / costOf(plain)).toBeLessThan(1.6 * leftOver);
      expect(decibels(twoSided.data, weights.data)).toBeGreaterThan(decibels(plain.data, weights.data) - 1);
    },
  );

  it.each([
    ['unrelated', (row: number) => 1 + ((row * 37) % 11)],
    ['without a gradient', () => 0],
  ])('changes no row if the outputs are %s', async (_, importanceOf) => {
    const products = scope.matrix(OUTPUTS, OUTPUTS);
    products.diagonal().write(Float32Array.from({ length: OUTPUTS }, (__, row) => importanceOf(row)));
    expect(await solved('trellis', { products, tokens: 1e6 })).toEqual(await solved('trellis'));
  });

  it("weighs no window's first token, and tempers the loud ones", () => {
    const found = tokenWeights(Float32Array.of(1e9, 4, 0, 1e9, 1, 1), Int32Array.of(3, 3));
    expect([...found]).toEqual(
      [0, 4.1, 0, 0, 1.1, 1.1].map((share) => expect.closeTo(share && share ** -0.35, 6)),
    );
  });

  it.each([
    [{ extends: 'rtn', rounding: { twoSided: true } }, 'with error feedback'],
    [{ head: { rounding: { twoSided: true } } }, 'for decoder layers'],
    [{ extends: 'best', weights: { format: 'pyramid' } }, 'pyramid weights cannot'],
    [{ extends: 'w4a16', weights: { groupSize: 'tensor' }, rounding: { twoSided: true } }, 'for the tensor'],
  ])('is refused in %j', (recipe: any, reason) =>
    expectFailure(resolveRecipe(recipe), 'INVALID_RECIPE', reason),
  );

  it('is dropped with the error feedback that it builds on', async () => {
    for (const changes of [{ rounding: { method: 'nearest' } }, { weights: { format: 'float' } }])
      expect((await resolveRecipe({ extends: 'best', ...changes } as any)).rounding.twoSided).toBe(false);
  });
});
