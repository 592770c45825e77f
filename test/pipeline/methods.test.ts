import { describe, expect, it } from 'vitest';
import { AS_PUBLISHED, FP4_BY_MIN_MAX, FP4_UNSHIFTED } from '../../bench/ablations.js';
import { matmul, quantizeTensor } from '../../ts/index.js';
import { sharedEngine } from '../../ts/native/engine.js';
import { ClipSearch, SEARCH_ROUNDS, WEIGHT_RANGE } from '../../ts/quantizers/clip-search.js';
import { resolveRecipe } from '../../ts/recipes/resolve.js';
import { rowsOfMatrix } from '../../ts/runtime/float-weights.js';
import { searchJointly } from '../../ts/solve/joint-search.js';
import { CalibratedInput } from '../../ts/calibration/calibrated-input.js';
import { upload } from '../support/engines.js';
import { levelsOf, magnitudesOf } from '../support/grids.js';
import { expectWithin, presetNoise } from '../support/noise.js';
import { correlated, gaussian, largestGap, plainProduct, relativeError } from '../support/numbers.js';

async function outputError(w, x, recipe) {
  const packed = await quantizeTensor(w, recipe, { activations: x });
  return relativeError((await matmul(x, packed)).data, plainProduct(x, w));
}

function mapped(tensor, change) {
  return { ...tensor, data: tensor.data.map(change) };
}

describe('bias and scale correction', () => {
  const [w, x] = [gaussian(7, 64), mapped(correlated(500, 64), (value) => value + 2)];
  const recipe = (correction) => ({
    extends: 'optimal-scale',
    weights: { bits: 2 as const },
    activations: { bits: 3 as const },
    afterwards: { correction },
  });
  const outputs = async (correction) =>
    (await matmul(x, await quantizeTensor(w, recipe(correction), { activations: x }))).data;

  it.each(['layer', 'channel'])('is the least-squares fit for each %s', async (correction) => {
    const [y, z] = [plainProduct(x, w), await outputs('none')];
    const meansOf = (values) =>
      Array.from({ length: 7 }, (_, channel) =>
        values.reduce((sum, v, at) => sum + (at % 7 === channel ? v / 500 : 0), 0),
      );
    const [meanY, meanZ] = [meansOf(y), meansOf(z)];
    const [covariances, variances] = [new Float64Array(7), new Float64Array(7)];
    const setOf = (at: number) => (correction === 'layer' ? 0 : at % 7);
    z.forEach((value, at) => {
      covariances[setOf(at)] += (y[at] - meanY[at % 7]) * (value - meanZ[at % 7]);
      variances[setOf(at)] += (value - meanZ[at % 7]) ** 2;
    });
    const expected = z.map(
      (value, at) =>
        meanY[at % 7] + (covariances[setOf(at)] / variances[setOf(at)]) * (value - meanZ[at % 7]),
    );
    expect(relativeError(await outputs(correction), expected)).toBeLessThan(1e-3);
    expect(relativeError(z, expected)).toBeGreaterThan(0.1);
  });

  it('is not led by one massive token', async () => {
    const massive = mapped(x, (value, at) => (at < 64 ? 100 * value : value));
    const errorOf = async (correction) => {
      const changes = { extends: 'rtn', weights: { bits: 2 as const }, afterwards: { correction } };
      const packed = await quantizeTensor(w, changes, { activations: massive });
      return relativeError((await matmul(x, packed)).data, plainProduct(x, w));
    };
    expect(await errorOf('channel')).toBeLessThan(0.7 * (await errorOf('none')));
  });
});

describe("LLM-FP4's search", () => {
  const [w, x] = [
    gaussian(24, 96),
    mapped(gaussian(600, 96, 2), (value, at) => (at % 32 === 5 ? 8 * value : value)),
  ];

  it("narrows in on each row's best ratio, and takes the format with the least total", async () => {
    const search = new ClipSearch(['a', 'b'], 2, WEIGHT_RANGE);
    const lossesOf = ({ grid, ratios }) =>
      [0.37, 0.9].map((best, row) => Math.log2(ratios[row] / best) ** 2 + Number(grid === 'a'));
    for (let round = 0; round < SEARCH_ROUNDS; round++)
      await search.runRound(async (clips) => clips.map(lossesOf));
    expect(search.best.grid).toBe('b');
    expect(Math.max(...lossesOf(search.best))).toBeLessThanOrEqual(0.05 ** 2);
  });

  it('beats min-max, and the pre-shifted bias beats both where channels differ', async () => {
    const searched = await outputError(w, x, FP4_UNSHIFTED);
    expect(searched).toBeLessThan(0.9 * (await outputError(w, x, FP4_BY_MIN_MAX)));
    expect(await outputError(w, x, AS_PUBLISHED.fp4)).toBeLessThan(0.9 * searched);
  });

  it.each(['e1m2', 'e2m1', 'e3m0'])('finds the format of weights that are %s already', async (name) => {
    const levels = levelsOf(name);
    const exact = mapped(w, (value, at) => Math.sign(value) * levels[(at * 5) % 8]);
    const recipe = {
      extends: 'fp4',
      transforms: { smoothing: 'none', hadamard: false },
      scales: { rule: 'min-max' },
      activations: { format: 'float' },
    };
    expect(await outputError(exact, x, recipe)).toBeLessThan(1e-6);
  });

  it('with the Fisher metric, spares the outputs that have large gradients', async () => {
    const engine = sharedEngine({});
    // The loss depends on a few tokens alone, which are far quieter than the rest.
    const quiet = mapped(gaussian(600, 96, 2), (value, at) => (at < 960 ? value / 16 : value));
    const gradient = mapped(gaussian(600, 24), (value, at) => (at < 240 ? value : 0));
    const settings = await resolveRecipe(AS_PUBLISHED.fp4);
    const inputs = upload(quiet);
    const scaleOf = async (weighted?) => {
      const source = {
        name: 'x',
        width: 96,
        tokens: 600,
        replay: async function* () {
          yield inputs;
        },
      };
      const input = new CalibratedInput(engine, source, { hessian: false, sample: true });
      await input.add(inputs);
      const rows = rowsOfMatrix(engine, upload(w));
      const { inputScale, activations } = await searchJointly(
        { engine, seed: 0, warn() {} },
        rows,
        settings,
        input.statistics(),
        weighted,
      );
      input.release();
      return inputScale! * levelsOf(activations!).at(-1)!;
    };
    expect(await scaleOf({ inputs, gradient: upload(gradient) })).toBeLessThan((await scaleOf()) / 3);
  });

  it('does not depend on the unit of the inputs or the weights', async () => {
    const scaled = await outputError(
      mapped(w, (value) => value * 2 ** 9),
      mapped(x, (value) => value * 2 ** -20),
      AS_PUBLISHED.fp4,
    );
    expect(scaled).toBeCloseTo(await outputError(w, x, AS_PUBLISHED.fp4), 6);
  });

  it('the preset holds a massive token and the others, where the static scale loses the others', async () => {
    const calibration = mapped(x, (value, at) => (at < 96 ? 2000 * value : value));
    const errorOf = async (recipe) => {
      const packed = await quantizeTensor(w, recipe, { activations: calibration });
      return relativeError((await matmul(x, packed)).data, plainProduct(x, w));
    };
    expect(await errorOf(AS_PUBLISHED.fp4)).toBeGreaterThan(0.9);
    // Two operands of E2M1 leave 0.16 at best.
    expect(await errorOf('fp4')).toBeLessThan(0.25);
  });
});

describe('DPQ', () => {
  const [w, x] = [gaussian(64, 256), correlated(1000, 256)];

  it.each(['e4m3', 'e4m3-ieee'] as const)('multiplies %s values under a power of two', async (minifloat) => {
    const { data } = (
      await quantizeTensor(w, { extends: 'dpq', weights: { minifloat } }, { activations: x })
    ).dequantize();
    const magnitudes = magnitudesOf(minifloat);
    const scale =
      2 ** Math.ceil(Math.log2(largestGap(w.data, new Float32Array(w.data.length)) / magnitudes.at(-1)!));
    expect(data.filter((value) => !magnitudes.includes(Math.abs(value) / scale))).toHaveLength(0);
    // Feedback hands each error on to the next channel, times their correlation of 0.9 and the ratio of their sizes,
    // whose mean square is e. So the weights' own noise grows by up to 1 + 0.81 e, while the output's falls.
    const noise = presetNoise('dpq', 256).weights;
    expectWithin(relativeError(data, w.data), Math.sqrt(noise), [1, Math.sqrt(1 + 0.81 * Math.E)]);
  });

  it('gains from feeding back the error of the FP8 rounding too', async () => {
    const errorOf = (seesMinifloat) =>
      outputError(w, x, { extends: 'dpq', rounding: { seesMinifloat }, activations: { format: 'float' } });
    expect(await errorOf(true)).toBeLessThan(0.9 * (await errorOf(false)));
  });
});
