import { afterAll, expect, it, onTestFinished } from 'vitest';
import { published } from '../../bench/ablations.js';
import { CalibratedInput } from '../../ts/calibration/calibrated-input.js';
import { Engine } from '../../ts/native/engine.js';
import { needsOf } from '../../ts/recipes/needs.js';
import { PRESETS } from '../../ts/recipes/presets.js';
import { resolveRecipe } from '../../ts/recipes/resolve.js';
import { weightsOfMatrix } from '../../ts/runtime/float-weights.js';
import { fromMessage, toMessage } from '../../ts/solve/message.js';
import { solveLayer } from '../../ts/solve/solve-layer.js';
import { driftOf } from '../support/drift.js';
import { scope, upload } from '../support/engines.js';
import { correlated, gaussian, hessianOf } from '../support/numbers.js';

const [OUTPUTS, INPUTS, TOKENS] = [37, 256, 200];
const [engine, other] = [1, 2].map((threads) => new Engine({ threads, device: 'cpu' }));
afterAll(() => Promise.all([engine.close(), other.close()]));

async function calibrated(settings) {
  const x = correlated(TOKENS, INPUTS);
  const replay = async function* () {
    yield upload(x);
  };
  const input = new CalibratedInput(
    engine,
    { name: 'x', width: INPUTS, tokens: TOKENS, replay },
    needsOf([settings]),
  );
  onTestFinished(() => input.release());
  await input.add(upload(x));
  return input;
}

function requestOf(settings, seed = 1) {
  return { weights: weightsOfMatrix(upload(gaussian(OUTPUTS, INPUTS, seed))), settings, seed: 5 };
}

/** As another process would get it: nothing but text, and bytes at any alignment. */
function sent(value) {
  const { json, arrays } = toMessage(value);
  return fromMessage<any>(scope, {
    json,
    arrays: arrays.map((bytes) => Buffer.concat([Buffer.of(0), bytes]).subarray(1)),
  });
}

function bytesOf(value) {
  const { json, arrays } = toMessage(value);
  return [json, ...arrays.map((bytes) => Buffer.from(bytes).toString('base64'))];
}

async function expectSameElsewhere(input: CalibratedInput, given) {
  const request = await input.complete(given);
  const before = bytesOf(request);
  const remote = sent(await solveLayer({ engine: other }, scope, sent(request)));
  const local = await input.solve(scope, given);
  expect(bytesOf(remote)).toEqual(bytesOf(local));
  expect(bytesOf(request)).toEqual(before);
  return local;
}

it.each([
  ...PRESETS.keys(),
  { activations: { scale: 'static' } },
  { extends: 'zipper', activations: { scale: 'static', rule: 'optimal' } },
])(
  'a request for %j gives the same parts after it went through bytes, and is left unchanged',
  async (recipe) => {
    const settings = await resolveRecipe(recipe as any);
    const { packed } = await expectSameElsewhere(await calibrated(settings), requestOf(settings));
    expect(new Set(packed.parts.codes.read(new Uint8Array(packed.parts.codes.size))).size).toBeGreaterThan(
      16,
    );
  },
);

it('carries a drift, and the warnings', async () => {
  const settings = await resolveRecipe('default');
  const input = await calibrated(settings);
  const drift = driftOf(engine, INPUTS, OUTPUTS);
  await drift.add(
    upload(correlated(TOKENS, INPUTS)),
    upload(gaussian(TOKENS, OUTPUTS, 3)),
    upload(gaussian(TOKENS, OUTPUTS, 4)),
  );
  const corrected = await expectSameElsewhere(input, { ...requestOf(settings), drift: drift.products });
  expect(corrected.warnings).toEqual([
    expect.stringContaining('Only 200 calibration tokens for 256 channels'),
  ]);
  expect(bytesOf(corrected)).not.toEqual(bytesOf(await input.solve(scope, requestOf(settings))));
});

it('carries the Fisher information of two-sided rounding', async () => {
  const settings = await resolveRecipe('best');
  const input = await calibrated(settings);
  const fisher = { tokens: 500, products: upload(hessianOf(correlated(500, OUTPUTS))) };
  const result = await expectSameElsewhere(input, { ...requestOf(settings), fisher });
  expect(bytesOf(result)).not.toEqual(bytesOf(await input.solve(scope, requestOf(settings))));
});

it('carries the gradients of the Fisher metric', async () => {
  const settings = await resolveRecipe(published('fp4', { scales: { metric: 'fisher' } }));
  const input = await calibrated(settings);
  const weighted = { inputs: upload(correlated(50, INPUTS, 8)), gradient: upload(gaussian(50, OUTPUTS, 9)) };
  const result = await expectSameElsewhere(input, { ...requestOf(settings), weighted });
  expect(bytesOf(result)).not.toEqual(bytesOf(await input.solve(scope, requestOf(settings))));
});

it("does not depend on the layers that shared its input's Hessian before", async () => {
  const settings = await resolveRecipe('default');
  const input = await calibrated(settings);
  for (const changes of [
    {},
    { rounding: { damping: 0.5 } },
    { weights: { groupSize: 32 } },
    { transforms: { alpha: 0.5 } },
  ])
    await expectSameElsewhere(input, requestOf(await resolveRecipe(changes), 7));
});
