// The estimate of each layer's cost, against the loss of a model in which that layer alone is rounded.
import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { evaluate } from '../../ts/index.js';
import { openModel } from '../../ts/models/open.js';
import { withEngine } from '../../ts/native/engine.js';
import { resolveRecipe, settingsByLayer } from '../../ts/recipes/resolve.js';
import { measureSensitivities } from '../../ts/pipeline/size/sensitivity.js';
import { wholeGraph } from '../../ts/runtime/graph.js';
import { FLOAT_RECIPE, load, quantizeTiny, SAMPLE_TEXT, tinyModel } from '../support/models.js';
import { tempFolder } from '../support/temp.js';
import { TINY_END_TOKEN } from '../support/tiny-models.js';
import { writeTinyEncoder } from '../support/tiny-encoders.js';

const ROUNDED = { weights: { format: 'integer', bits: 5 } };
const text = readFileSync(SAMPLE_TEXT, 'latin1').replace(/[^ -~]+/g, ' ');

function alone(name: string) {
  return { extends: 'rtn', ...FLOAT_RECIPE, overrides: [{ layers: name, ...ROUNDED }] };
}

function estimate(folder: string, windows: number[][]) {
  return withEngine({ threads: 1 }, async (engine) => {
    const model = await openModel(folder);
    const settings = settingsByLayer(await resolveRecipe(alone('*')), wholeGraph(model.architecture).graph);
    const findings = { costs: () => undefined, saveCosts: async () => {} };
    const [found] = await measureSensitivities({
      engine,
      seed: 0,
      warn: () => {},
      model,
      probes: [settings],
      findings,
      windows: windows.map((window) => Int32Array.from(window)),
    });
    return found;
  });
}

function pieces(count: number, length: number) {
  return Array.from({ length: count }, (_, at) => text.slice(at * length, (at + 1) * length));
}

function expectNear(estimated: number, measured: number, name: string, factor: number) {
  expect(Math.max(estimated / measured, measured / estimated), name).toBeLessThan(factor);
}

it.each(['gpt2', 'llama'])('each layer of %s costs the KL divergence that is estimated', async (name) => {
  const reference = tinyModel(name);
  const windows = pieces(32, 64).map((piece) => [...Buffer.from(piece)]);
  for (const [layer, estimated] of await estimate(reference, windows)) {
    const { output } = await quantizeTiny(reference, { recipe: alone(layer) });
    const { klDivergence } = await evaluate({
      model: output,
      reference,
      text: { text },
      context: 64,
      windows: 32,
      threads: 1,
    });
    expectNear(estimated, klDivergence, layer, 1.6);
  }
});

it('each product of an encoder costs the squared error of its mean that is estimated', async () => {
  const folder = writeTinyEncoder(tempFolder(), {});
  const texts = pieces(64, 30);
  const windows = texts.map((piece) => [TINY_END_TOKEN, ...Buffer.from(piece), TINY_END_TOKEN]);
  const vectorsOf = async (source: string) =>
    (await (await load(source, { threads: 1 })).embed(texts)).flatMap((vector) => [...vector]);
  const expected = await vectorsOf(folder);
  const products = [...(await estimate(folder, windows))].filter(([layer]) => layer.includes('layer.'));
  expect(products).toHaveLength(12);
  const sums = [0, 0];
  for (const [layer, estimated] of products) {
    const actual = await vectorsOf((await quantizeTiny(folder, { recipe: alone(layer) })).output);
    const squares = actual.reduce((sum, value, at) => sum + (value - expected[at]) ** 2, 0);
    const measured = squares / 2 / windows.flat().length;
    // A mean keeps little but the error of the mean input, and so few channels give few samples of that.
    expectNear(estimated, measured, layer, 3);
    sums[0] += estimated;
    sums[1] += measured;
  }
  expectNear(sums[0], sums[1], 'all', 1.3);
});
