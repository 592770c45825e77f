import { afterAll, expect, it, onTestFinished } from 'vitest';
import { published } from '../../bench/ablations.js';
import { CalibratedInput } from '../../ts/calibration/calibrated-input.js';
import { Engine } from '../../ts/native/engine.js';
import { needsOf } from '../../ts/recipes/needs.js';
import { PRESETS } from '../../ts/recipes/presets.js';
import { resolveRecipe } from '../../ts/recipes/resolve.js';
import { weightsOfMatrix } from '../../ts/runtime/float-weights.js';
import { KeptStatistics } from '../../ts/workers/kept-statistics.js';
import { runSolve, solveTasks } from '../../ts/workers/solves.js';
import { driftOf } from '../support/drift.js';
import { scope, upload } from '../support/engines.js';
import { MemoryObjects } from '../support/objects.js';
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

function bytesOf({ packed: { layout, seed, parts }, warnings }) {
  const stored = Object.entries<any>(parts).map(([name, bytes]) => [
    name,
    Buffer.from(bytes.read(new Uint8Array(bytes.size))).toString('base64'),
  ]);
  return { layout, seed, warnings, parts: Object.fromEntries(stored) };
}

async function expectSameElsewhere(input: CalibratedInput, given) {
  const request = await input.complete(given);
  const [objects, kept] = [new MemoryObjects(), new KeptStatistics()];
  onTestFinished(() => kept.clear());
  const [task] = solveTasks(scope, [request]);
  const before = await task.put(objects);
  const remote = await task.take(objects, await runSolve(other, objects, before, kept));
  const local = await input.solve(scope, given);
  expect(bytesOf(remote)).toEqual(bytesOf(local));
  expect(await task.put(new MemoryObjects())).toBe(before);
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
