import fc from 'fast-check';
import { expect, it } from 'vitest';
import { allocateLayer } from '../../ts/formats/packed-layer.js';
import { Random } from '../../ts/common/random.js';
import { dequantize, linearPlan } from '../../ts/runtime/packed-matrix.js';
import { loadPackedLayer, residentBytes } from '../../ts/runtime/loaded-layer.js';
import { describeOnEachIsa, draws, scope, upload } from '../support/engines.js';
import { expectFailure } from '../support/failure.js';
import { asRounded } from '../support/grids.js';
import { gaussian, largestGap, plainProduct, relativeError } from '../support/numbers.js';
import { bitRows } from '../support/stored-weights.js';

/** A bit-split layer written from docs/file-format.md, with the weights of its two parts. */
function randomLayer({ outputs, inputs, split, density, stored, seed }) {
  const random = new Random(seed);
  const [most, bits, placeValue] = split === 'exact' ? [2, 3, 16] : [1, 2, 8];
  const channels = [...Array(inputs).keys()].filter(() => random.uniform() < stored).toReversed();
  const scales = Float32Array.from({ length: outputs }, () => (64 + random.below(64)) / 64);
  const codes = Array.from({ length: outputs * inputs }, () => random.below(16));
  const digits = Array.from({ length: outputs * channels.length }, () =>
    random.uniform() < density ? (1 + random.below(most)) * (2 * random.below(2) - 1) : 0,
  );
  const common = { outputs, inputs, bits: 4, groupSize: inputs, smoothing: false, hadamard: false };
  const own = { split, highChannels: channels.length, activations: 'per-token', activationGrid: 'int4' };
  const packed = allocateLayer(scope, { format: 'bit-split', ...common, ...own } as any, 0);
  packed.parts.codes.write(bitRows(codes, inputs, 4));
  packed.parts.row_scales.write(scales);
  packed.parts.high_channels.write(Int32Array.from(channels));
  const signed = digits.map((digit) => Math.abs(digit) | (Number(digit < 0) << (bits - 1)));
  if (channels.length > 0) packed.parts.high_digits.write(bitRows(signed, channels.length, bits));

  const shape = [outputs, inputs];
  const low = Float64Array.from(codes, (code, at) => (code - 8) * scales[Math.floor(at / inputs)]);
  const high = new Float64Array(low.length);
  digits.forEach((digit, at) => {
    const row = Math.floor(at / channels.length);
    high[row * inputs + channels[at % channels.length]] = placeValue * digit * scales[row];
  });
  return { packed, low: { data: low, shape }, high: { data: high, shape } };
}

const SMALL = { outputs: 3, inputs: 9, split: 'exact', density: 0.5, stored: 1, seed: 1 };

describeOnEachIsa('bit-split layers', (engine) => {
  const load = (packed) => loadPackedLayer(engine, scope, packed, scope.bytes(residentBytes(packed.layout)));
  const multiply = async (layer, x) => {
    const ports = [upload(x), scope.matrix(x.shape[0], layer.weights.rows)];
    await engine.run('runPlan', { plan: linearPlan(scope, [layer]).handle, rows: x.shape[0], ports });
    return ports[1].read();
  };

  it('multiply the low part by rounded inputs and the high part by exact ones, for any shape', async () => {
    const shapes = fc.record({
      outputs: fc.integer({ min: 1, max: 300 }),
      inputs: fc.oneof(fc.integer({ min: 1, max: 20 }), fc.integer({ min: 21, max: 700 })),
      tokens: fc.integer({ min: 1, max: 19 }),
      split: fc.constantFrom('exact', 'halved'),
      density: fc.constantFrom(0, 0.01, 0.3, 1),
      stored: fc.constantFrom(0, 0.2, 1, 1),
      seed: fc.nat(),
    });
    const property = fc.asyncProperty(shapes, async (shape) => {
      const { packed, low, high } = randomLayer(shape);
      const layer = await load(packed);
      expect(
        largestGap(
          dequantize(layer).data,
          low.data.map((value, at) => value + high.data[at]),
        ),
      ).toBe(0);
      const x = gaussian(shape.tokens, shape.inputs, shape.seed);
      const ofHigh = plainProduct(x, high);
      const expected = plainProduct(asRounded(x, 'int4'), low).map((value, at) => value + ofHigh[at]);
      // Sums of floats err by about 2^-24 of their size for each square root of a term, far under one lost weight.
      const size = largestGap(expected, new Float32Array(expected.length));
      expect(largestGap(await multiply(layer, x), expected)).toBeLessThanOrEqual(1e-5 * size);
    });
    await fc.assert(property, { seed: 3, numRuns: draws(40) });
  });

  it('give a token the same bits in any batch', async () => {
    const layer = await load(randomLayer({ ...SMALL, outputs: 290, inputs: 401 }).packed);
    const x = gaussian(21, 401);
    const all = await multiply(layer, x);
    for (const tokens of [1, 3, 7]) {
      const some = await multiply(layer, { data: x.data.subarray(-401 * tokens), shape: [tokens, 401] });
      expect(relativeError(some, all.subarray(-290 * tokens))).toBe(0);
    }
  });

  it('refuse a channel past the inputs, and a high part of 3', async () => {
    const [stray, large] = [randomLayer(SMALL).packed, randomLayer(SMALL).packed];
    stray.parts.high_channels.write(Int32Array.of(9));
    large.parts.high_digits.write(Uint8Array.of(3));
    await expectFailure(load(stray), 'INVALID_CHECKPOINT', 'high channel');
    await expectFailure(load(large), 'INVALID_CHECKPOINT', 'larger than 2');
  });
});
