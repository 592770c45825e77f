import fc from 'fast-check';
import { expect, it } from 'vitest';
import { CODE_BITS } from '../../ts/formats/format.js';
import { FORMAT_NAMES, FORMATS as TABLE } from '../../ts/formats/table.js';
import { Engine } from '../../ts/native/engine.js';
import { dequantize } from '../../ts/runtime/packed-matrix.js';
import { loadFloatLayer, loadPackedLayer, residentBytes } from '../../ts/runtime/parameters.js';
import { describeOnEachIsa, runOperations, scope, slot, upload } from '../support/engines.js';
import { expectFailure } from '../support/failure.js';
import { gaussian, largestGap, plainProduct, relativeError, roundEven } from '../support/numbers.js';
import { randomLayer } from '../support/stored-weights.js';

const FORMATS = FORMAT_NAMES.flatMap((format) => CODE_BITS.map((bits) => ({ format, bits })));

function loadLayer(engine, packed) {
  return loadPackedLayer(engine, scope, packed, scope.bytes(residentBytes(packed.layout)));
}

/** The output has a column on each side that must stay untouched. */
async function multiply(engine, layer, x, { bias, start }: any = {}) {
  const { rows: outputs, columns } = layer.weights;
  const framed = scope.matrix(x.shape[0], outputs + 2);
  const y = framed.columnRange(1, outputs);
  if (start) y.write(start);
  const projection = {
    weights: layer.weights,
    bias: bias && scope.vector(bias),
    accumulate: !!start,
    output: slot(1, outputs),
  };
  await runOperations(
    engine,
    [upload(x), y],
    [{ kind: 'linear', input: slot(0, columns), ...layer.input, projections: [projection] }],
  );
  expect(
    [...framed.columnRange(0, 1).read(), ...framed.columnRange(outputs + 1, 1).read()].every(
      (value) => value === 0,
    ),
  ).toBe(true);
  return y.read();
}

/** What INT8 activations stand for. */
function asInt8({ data, shape }, staticScale?: number) {
  const rounded = new Float64Array(data.length);
  for (let first = 0; first < data.length; first += shape[1]) {
    const row = data.subarray(first, first + shape[1]);
    const scale = Math.fround(staticScale ?? row.reduce((a, b) => Math.max(a, Math.abs(b)), 0) / 127);
    row.forEach((value, k) => {
      rounded[first + k] =
        scale * roundEven(Math.max(-127, Math.min(127, Math.fround(value * Math.fround(1 / scale)))));
    });
  }
  return { data: rounded, shape };
}

describeOnEachIsa('linear layers', (engine) => {
  it.each(FORMATS)('$format at $bits bits equals the plain product, for any shape', async (format) => {
    const shapes = fc.record({
      outputs: fc.integer({ min: 1, max: 135 }),
      inputs: fc.integer({ min: 1, max: 300 }),
      groupSize: fc.constantFrom(32, 64, 96, 128, 320),
      tokens: fc.oneof(fc.integer({ min: 1, max: 18 }), fc.integer({ min: 19, max: 110 })),
      activations: fc.constantFrom('per-token', 'per-token', 'float'),
      seed: fc.nat(),
    });
    const property = fc.asyncProperty(shapes, async ({ tokens, ...shape }) => {
      const { packed, weights } = randomLayer({ ...format, ...shape });
      const layer = await loadLayer(engine, packed);
      const x = gaussian(tokens, shape.inputs, shape.seed);
      const expected = plainProduct(shape.activations === 'float' ? x : asInt8(x), weights);
      const size = largestGap(expected, new Float64Array(expected.length)) + 1;
      expect(largestGap(await multiply(engine, layer, x), expected) / size).toBeLessThan(1e-5);
      expect(largestGap(dequantize(layer).data, weights.data)).toBeLessThan(1e-4);
    });
    await fc.assert(property, { seed: format.bits, numRuns: 25 });
  });

  it.each(FORMATS)(
    '$format at $bits bits gives the same bits as the scalar kernel, in any batch',
    async (format) => {
      const layer = await loadLayer(
        engine,
        randomLayer({ ...format, outputs: 67, inputs: 172, groupSize: 64 }).packed,
      );
      const x = gaussian(131, 172);
      const scalar = new Engine({ threads: 1 }, 'scalar');
      const expected = await multiply(scalar, layer, x).finally(() => scalar.close());
      for (const tokens of [1, 2, 3, 4, 5, 6, 7, 8, 9, 17, 47, 48, 49, 131]) {
        const actual = await multiply(engine, layer, {
          data: x.data.subarray(0, tokens * 172),
          shape: [tokens, 172],
        });
        expect(largestGap(actual, expected.subarray(0, tokens * 67))).toBe(0);
      }
    },
  );

  it.each(FORMATS)(
    '$format at $bits bits does not overflow with every operand extreme on the longest row',
    async (format) => {
      const inputs = 131_072;
      for (const extreme of [-1, 1]) {
        const { packed, weights } = randomLayer({
          ...format,
          outputs: 1,
          inputs,
          groupSize: TABLE[format.format].longestGroup,
          extreme,
        });
        const layer = await loadLayer(engine, packed);
        const total = weights.data.reduce((a, b) => a + b);
        for (const tokens of [2, 100]) {
          const data = new Float32Array(tokens * inputs).fill(1).fill(-1, 0, inputs);
          const expected = Array.from({ length: tokens }, (_, token) => (token === 0 ? -total : total));
          expect(
            relativeError(await multiply(engine, layer, { data, shape: [tokens, inputs] }), expected),
          ).toBeLessThan(1e-6);
        }
      }
    },
  );

  it.each(['per-token', 'static', 'float'])(
    'adds a bias and the earlier output, with %s activations',
    async (activations) => {
      const { packed, weights } = randomLayer({
        format: 'dual-grained',
        bits: 4,
        outputs: 37,
        inputs: 1100,
        groupSize: 64,
        activations,
      });
      packed.parts.input_scale?.write(Float32Array.of(0.01));
      const [x, bias, start] = [
        gaussian(11, 1100),
        gaussian(1, 37, 2).data.map((v) => 1e3 * v),
        gaussian(11, 37, 3).data.map((v) => 1e3 * v),
      ];
      const seen = activations === 'float' ? x : asInt8(x, activations === 'static' ? 0.01 : undefined);
      const expected = plainProduct(seen, weights).map((value, at) => value + bias[at % 37] + start[at]);
      expect(
        relativeError(await multiply(engine, await loadLayer(engine, packed), x, { bias, start }), expected),
      ).toBeLessThan(1e-5);
    },
  );

  it('keeps a token that is not finite from passing for a number, and from its neighbours', async () => {
    const layer = await loadLayer(
      engine,
      randomLayer({ format: 'dual-grained', bits: 4, outputs: 1, inputs: 40, groupSize: 32 }).packed,
    );
    const x = gaussian(4, 40);
    x.data.fill(0, 120);
    [x.data[3], x.data[79]] = [NaN, Infinity];
    expect([...(await multiply(engine, layer, x))].map(Number.isFinite)).toEqual([false, false, true, true]);
  });

  it('multiplies float weights of any shape', async () => {
    const size = (max: number) => fc.integer({ min: 1, max });
    const property = fc.asyncProperty(size(330), size(70), size(20), async (outputs, inputs, tokens) => {
      const [w, x] = [gaussian(outputs, inputs), gaussian(tokens, inputs, 2)];
      const read = async (first, output) => void output.write(w.data.subarray(first * inputs));
      const layer = await loadFloatLayer(
        engine,
        { outputs, inputs, read },
        scope.bytes(residentBytes({ outputs, inputs })),
      );
      expect(largestGap(await multiply(engine, layer, x), plainProduct(x, w))).toBeLessThan(1e-4);
    });
    await fc.assert(property, { seed: 1, numRuns: 60 });
  });

  it('refuses a code that leaves INT8, and a scale that is not finite', async () => {
    const make = () =>
      randomLayer({ format: 'dual-grained', bits: 4, outputs: 3, inputs: 64, groupSize: 32, extreme: 1 })
        .packed;
    const [wide, infinite] = [make(), make()];
    wide.parts.groups.write(Uint8Array.of(0xf7), 5);
    infinite.parts.row_scales.write(Float32Array.of(Infinity), 8);
    await expectFailure(loadLayer(engine, wide), 'INVALID_CHECKPOINT', 'INT8');
    await expectFailure(loadLayer(engine, infinite), 'INVALID_CHECKPOINT', 'not finite');
  });
});
