import fc from 'fast-check';
import { expect, it } from 'vitest';
import { addon } from '../../ts/native/addon.js';
import { loadPackedLayer, residentBytes } from '../../ts/runtime/loaded-layer.js';
import { describeOnEachIsa, draws, scope, slot, upload } from '../support/engines.js';
import { expectFailure } from '../support/failure.js';
import { gaussian, largestGap } from '../support/numbers.js';
import { randomScalarLayer } from '../support/stored-weights.js';

const shapes = fc
  .record({
    side: fc.integer({ min: 1, max: 9 }),
    size: fc.integer({ min: 1, max: 5 }),
    stride: fc.integer({ min: 1, max: 3 }),
    padding: fc.integer({ min: 0, max: 2 }),
    channels: fc.integer({ min: 1, max: 37 }),
    pictures: fc.integer({ min: 1, max: 3 }),
  })
  .filter(({ side, size, padding }) => 2 * padding <= size && size <= side + 2 * padding);

/** For each patch, the row of each of its pixels, or undefined in the padding. */
function windowsOf({ side, size, stride, padding, pictures }) {
  const windows = [];
  const inside = (at: number) => at >= 0 && at < side;
  for (let picture = 0; picture < pictures; picture++)
    for (let top = -padding; top + size <= side + padding; top += stride)
      for (let left = -padding; left + size <= side + padding; left += stride)
        windows.push(
          Array.from({ length: size * size }, (_, tap) => {
            const [y, x] = [top + Math.floor(tap / size), left + (tap % size)];
            return inside(y) && inside(x) ? (picture * side + y) * side + x : undefined;
          }),
        );
  return windows;
}

/** Each output as [index of an input, its weight] pairs. */
function termsOf(shape, pooling: string, x: Float32Array) {
  const { channels, size } = shape;
  const ofChannel = (term) => Array.from({ length: channels }, (_, channel) => term(channel));
  return windowsOf(shape).flatMap((rows) => {
    if (pooling === 'none')
      return rows.flatMap((row) =>
        ofChannel((own) => (row === undefined ? [] : [[row * channels + own, 1]])),
      );
    return ofChannel((own) => {
      const places = rows.filter((row) => row !== undefined).map((row) => row * channels + own);
      if (pooling === 'mean') return places.map((place) => [place, 1 / size ** 2]);
      return [[places.reduce((best, place) => (x[place] > x[best] ? place : best)), 1]];
    });
  });
}

async function run(engine, pictures: number, ports, operations) {
  const slotWidths = Int32Array.from(ports, (port: any) => port.columns);
  const slotPlaces = Int32Array.from(ports, (port: any) => port.rows / pictures);
  const plan = scope.adopt(
    addon().createPlan({ slotWidths, slotPlaces, ports: ports.length, operations }).handle,
  );
  await engine.run('runPlan', { plan, rows: pictures, ports });
}

describeOnEachIsa('patches', (engine) => {
  it.each(['none', 'largest', 'mean'])(
    'pooled as %s, and their gradient, equal the plain sums',
    async (pooling: any) => {
      const property = fc.asyncProperty(shapes, async ({ channels, pictures, ...patches }) => {
        const x = gaussian(pictures * patches.side ** 2, channels);
        const terms = termsOf({ ...patches, channels, pictures }, pooling, x.data);
        const width = channels * (pooling === 'none' ? patches.size ** 2 : 1);
        const [input, output] = [upload(x), scope.matrix(terms.length / width, width)];
        const operation = {
          kind: 'patches',
          input: slot(0, channels),
          output: slot(1, width),
          patches,
          pooling,
        };
        await run(engine, pictures, [input, output], [operation]);
        const expected = terms.map((own) => own.reduce((sum, [at, weight]) => sum + weight * x.data[at], 0));
        expect(largestGap(output.read(), expected)).toBeLessThan(1e-6);

        const [gradient, inputGradient] = [gaussian(output.rows, width, 2), upload(x)];
        const slopes = new Float64Array(x.data.length);
        terms.forEach((own, place) =>
          own.forEach(([at, weight]) => (slopes[at] += weight * gradient.data[place])),
        );
        await engine.run('patchesGradient', {
          patches,
          pooling,
          input,
          gradient: upload(gradient),
          inputGradient,
        });
        expect(largestGap(inputGradient.read(), slopes)).toBeLessThan(1e-5);
      });
      await fc.assert(property, { seed: 1, numRuns: draws(40) });
    },
  );

  it.each(['per-token', 'float'])(
    'that a product with %s inputs gathers itself give the same bits',
    async (activations) => {
      const property = fc.asyncProperty(shapes, async ({ channels, pictures, ...patches }) => {
        const [inputs, rows] = [channels * patches.size ** 2, windowsOf({ ...patches, pictures }).length];
        const { packed } = randomScalarLayer({
          format: 'integer',
          bits: 4,
          outputs: 35,
          inputs,
          groupSize: 32,
          activations,
        });
        const { weights, input } = await loadPackedLayer(
          engine,
          scope,
          packed,
          scope.bytes(residentBytes(packed.layout)),
        );
        const product = (to: number) => ({
          kind: 'linear',
          ...input,
          projections: [{ weights, output: slot(to, 35) }],
        });
        const ports = [
          upload(gaussian(pictures * patches.side ** 2, channels)),
          ...[inputs, 35, 35].map((width) => scope.matrix(rows, width)),
        ];
        await run(engine, pictures, ports, [
          { kind: 'patches', input: slot(0, channels), output: slot(1, inputs), patches, pooling: 'none' },
          { ...product(2), input: slot(1, inputs) },
          { ...product(3), input: slot(0, channels), patches },
        ]);
        expect(ports[3].read()).toEqual(ports[2].read());
        expect(ports[3].read().some((value) => value !== 0)).toBe(true);
      });
      await fc.assert(property, { seed: 2, numRuns: draws(30) });
    },
  );

  it('refuses operands whose rows do not match', async () => {
    const ports = [scope.matrix(9, 2), scope.matrix(4, 2)];
    const operands = { input: slot(0, 2), output: slot(1, 2) };
    const pooled = (side: number) => ({
      kind: 'patches',
      ...operands,
      pooling: 'mean',
      patches: { side, size: 3, stride: 1, padding: 0 },
    });
    for (const operation of [{ kind: 'copy', ...operands }, pooled(3), pooled(4)])
      await expectFailure(run(engine, 1, ports, [operation]), 'INVALID_ARGUMENT', 'row');
  });
});
