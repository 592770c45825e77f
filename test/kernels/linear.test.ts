import fc from 'fast-check';
import { afterAll, expect, it } from 'vitest';
import { BLOCK_TYPES } from '../../ts/formats/gguf/storage.js';
import { FORMAT_NAMES, FORMATS as TABLE } from '../../ts/formats/table.js';
import { Engine } from '../../ts/native/engine.js';
import { Scope } from '../../ts/native/memory.js';
import { dequantize } from '../../ts/runtime/packed-matrix.js';
import { loadFloatLayer, loadPackedLayer, residentBytes } from '../../ts/runtime/loaded-layer.js';
import {
  describeOnEachIsa,
  BFLOAT_PRODUCT,
  draws,
  inBfloats,
  ON_CUDA,
  INTERPRETED,
  runOperations,
  scope,
  slot,
  upload,
  WITH_EXTENSIONS,
} from '../support/engines.js';
import { expectFailure } from '../support/failure.js';
import { asRounded, levelsOf } from '../support/grids.js';
import { gaussian, largestGap, plainProduct, relativeError } from '../support/numbers.js';
import { remembered } from '../support/remembered.js';
import { randomScalarLayer, SCALAR_FORMATS } from '../support/stored-weights.js';
import { randomVectorLayer, VECTOR_FORMATS } from '../support/stored-vectors.js';

const STORED_FORMATS = [...SCALAR_FORMATS, ...VECTOR_FORMATS];
const FORMATS = STORED_FORMATS.map((format) => [Object.values(format).join(' '), format]);

// Each side of every change of kernel.
const BATCHES = INTERPRETED ? [1, 9, 19] : [1, 2, 3, 4, 5, 6, 7, 8, 9, 17, 48, 49, 131];

it('has cases for every format but those that lookup.test.ts and blocks.test.ts cover', () => {
  expect(
    new Set([...STORED_FORMATS.map(({ format }) => format), 'bit-split', ...Object.keys(BLOCK_TYPES)]),
  ).toEqual(new Set(FORMAT_NAMES));
});

// Every instruction set meets the same cases, and drawing them takes longer than the kernels do.
const lasting = new Scope();
afterAll(() => lasting.release());

const randomLayer = remembered((layout) =>
  (['codebook', 'pyramid', 'trellis'].includes(layout.format) ? randomVectorLayer : randomScalarLayer)(
    layout,
    lasting,
  ),
);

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
    [
      projection,
      ...(layer.remainder ? [{ ...projection, weights: layer.remainder, accumulate: true }] : []),
    ].map((own) => ({ kind: 'linear', input: slot(0, columns), ...layer.input, projections: [own] })),
  );
  expect(
    [...framed.columnRange(0, 1).read(), ...framed.columnRange(outputs + 1, 1).read()].every(
      (value) => value === 0,
    ),
  ).toBe(true);
  return y.read();
}

function sizeOf(values) {
  return largestGap(values, new Float64Array(values.length)) + 1;
}

/**
 * Each of a sum's n products passes through at most n roundings of 2^-24, in any order of addition, and the scales
 * add fewer than 8. Where a layer has two parts, they may cancel: a row's shift is under 2.25, and the parts of a
 * pyramid's weight are within the largest weight.
 */
function roundingBounds(x, weights, operandError: number, { inputs, shifted, pulseBits = 0 }: any) {
  const cancelled = shifted ? 4.5 : pulseBits > (operandError > 0 ? 6 : 8) ? 2 * sizeOf(weights.data) : 0;
  const magnitudes = { ...weights, data: weights.data.map((weight) => Math.abs(weight) + cancelled) };
  return plainProduct({ ...x, data: x.data.map(Math.abs) }, magnitudes).map(
    (sum) => ((inputs + 8) * 2 ** -24 + operandError) * sum,
  );
}

const solvedCase = remembered((format, shape, tokens) => {
  const { packed, weights } = randomLayer({ ...format, ...shape });
  const x = gaussian(tokens, shape.inputs, shape.seed);
  const seen = shape.activations === 'float' ? x : asRounded(x, shape.activationGrid);
  const bounds = remembered((operandError) => roundingBounds(seen, weights, operandError, packed.layout));
  return { packed, weights, x, expected: plainProduct(seen, weights), bounds };
});

describeOnEachIsa(
  'linear layers',
  (engine) => {
    it.each(FORMATS)('%s equals the plain product, for any shape', async (_, format) => {
      const shapes = fc.record({
        outputs: fc.integer({ min: 1, max: 135 }),
        inputs: fc.integer({ min: 1, max: 300 }),
        groupSize: fc.constantFrom(32, 64, 96, 128, 320, 320),
        shifted: fc.boolean(),
        tokens: fc.oneof(
          fc.integer({ min: 1, max: 4 }),
          fc.integer({ min: 5, max: 18 }),
          fc.integer({ min: 19, max: 70 }),
        ),
        activations: fc.constantFrom('per-token', 'per-token', 'float'),
        activationGrid: fc.constantFrom('int8', 'int8', 'int3', 'e2m1', 'e3m0', 'e4m3'),
        seed: fc.nat(),
      });
      const property = fc.asyncProperty(shapes, async ({ tokens, ...shape }) => {
        const { packed, weights, x, expected, bounds } = solvedCase(format, shape, tokens);
        const layer = await loadLayer(engine, packed);
        const actual = await multiply(engine, layer, x);
        const most = bounds(inBfloats(layer) ? BFLOAT_PRODUCT : 0);
        expect(largestGap(actual, expected) / sizeOf(expected)).toBeLessThan(inBfloats(layer) ? 0.02 : 1e-5);
        expect(actual.findIndex((value, at) => !(Math.abs(value - expected[at]) <= most[at]))).toBe(-1);
        expect(largestGap(dequantize(layer).data, weights.data) / sizeOf(weights.data)).toBeLessThan(2e-7);
      });
      await fc.assert(property, { seed: format.bits, numRuns: draws(25) });
    });

    // A bound on a whole sum in BF16 could hide one wrong weight.
    it.runIf(ON_CUDA).each(FORMATS)('%s has each weight to the nearest BF16', async (_, format) => {
      const { packed, weights } = randomLayer({
        ...format,
        activations: 'float',
        outputs: 35,
        inputs: 70,
        groupSize: 32,
      });
      const identity = {
        data: Float32Array.from({ length: 70 * 70 }, (_unused, at) => +(at % 71 === 0)),
        shape: [70, 70],
      };
      const actual = await multiply(engine, await loadLayer(engine, packed), identity);
      const [expected, most] = [
        plainProduct(identity, weights),
        roundingBounds(identity, weights, 2 ** -8, packed.layout),
      ];
      expect(actual.findIndex((value, at) => !(Math.abs(value - expected[at]) <= most[at]))).toBe(-1);
    });

    it.each(FORMATS)(
      '%s gives the same bits in any batch, and with INT8 those of the scalar kernel',
      async (_, format) => {
        const x = gaussian(BATCHES.at(-1)!, 172);
        for (const shape of [{ groupSize: 64 }, { groupSize: 172, seed: 2, shifted: true }]) {
          for (const activations of ['per-token', 'float']) {
            const { packed } = randomLayer({ ...format, ...shape, activations, outputs: 67, inputs: 172 });
            const layer = await loadLayer(engine, packed);
            const judge =
              layer.input.integerInput && !inBfloats(layer)
                ? new Engine({ threads: 1, device: 'cpu' }, 'scalar')
                : new Engine({ threads: 1, device: engine.device }, engine.instructionSet);
            const expected = await multiply(judge, layer, x).finally(() => judge.close());
            for (const tokens of BATCHES) {
              const actual = await multiply(engine, layer, {
                data: x.data.subarray(0, tokens * 172),
                shape: [tokens, 172],
              });
              expect(largestGap(actual, expected.subarray(0, tokens * 67))).toBe(0);
            }
          }
        }
      },
    );

    it.each(
      FORMATS.filter(
        ([, format]) => SCALAR_FORMATS.includes(format) && (format.minifloat ?? 'e2m1') === 'e2m1',
        // Where the device sums whole rows, every format reaches it as bytes.
      ).filter(([, format]) => !INTERPRETED || (format.bits === 8 && format.format === 'dual-grained')),
    )('%s does not overflow with every operand extreme on the longest row', async (_, format) => {
      const inputs = 131_072;
      for (const extreme of INTERPRETED ? [-1] : [-1, 1]) {
        const groupSize = TABLE[format.format].longestGroup;
        const { packed, weights } = randomLayer({ ...format, outputs: 1, inputs, groupSize, extreme });
        const layer = await loadLayer(engine, packed);
        const total = weights.data.reduce((a, b) => a + b);
        for (const tokens of INTERPRETED ? [2, 17] : [2, 50]) {
          const data = new Float32Array(tokens * inputs).fill(1).fill(-1, 0, inputs);
          const expected = Array.from({ length: tokens }, (_unused, token) => (token === 0 ? -total : total));
          expect(
            relativeError(await multiply(engine, layer, { data, shape: [tokens, inputs] }), expected),
          ).toBeLessThan(inBfloats(layer) ? BFLOAT_PRODUCT : 1e-6);
        }
      }
    });

    // AVX2 sums 16 products in 16 bits where their norms allow it. These activations rise through that bound.
    it.each([0, 20, 46, 48, 64, 80, 127])(
      'multiplies a trellis whose levels are all %d - 64 exactly',
      async (byte) => {
        const [inputs, tokens] = [9 * 32 + 5, INTERPRETED ? 9 : 255];
        const tables = Array.from({ length: 48 }, (_, at) => (at < 32 ? byte : 0));
        const { packed, weights } = randomLayer({
          format: 'trellis',
          bits: 4,
          size: inputs,
          outputs: 3,
          inputs,
          tables,
        });
        const data = Float32Array.from({ length: tokens * inputs }, (_, at) =>
          at % inputs === inputs - 1 ? 127 : Math.floor(at / inputs) - 127,
        );
        const x = { data, shape: [tokens, inputs] };
        const [actual, expected] = [
          await multiply(engine, await loadLayer(engine, packed), x),
          plainProduct(x, weights),
        ];
        expect(largestGap(actual, expected) / sizeOf(expected)).toBeLessThan(1e-6);
      },
    );

    it.each([2, 3, 4, 5])(
      'mends the loud chunks of a %d-bit trellis, for few tokens and many',
      async (bits) => {
        const [outputs, inputs] = [41, 35 * 32 + 5];
        // Levels from 24 to 63 and activations from 64 to 127 overflow in every third chunk, the 34th among them.
        const tables = Array.from({ length: 48 }, (_, at) => (at < 32 ? 88 + at : at % 9));
        const { packed, weights } = randomLayer({
          format: 'trellis',
          bits,
          size: inputs,
          outputs,
          inputs,
          tables,
        });
        const layer = await loadLayer(engine, packed);
        for (const tokens of INTERPRETED ? [1] : [1, 7, 11, 19]) {
          const data = Float32Array.from({ length: tokens * inputs }, (_, at) =>
            ((at % inputs) >> 5) % 3 === 0 ? 127 - ((7 * at) % 64) : (at % 5) - 2,
          );
          const x = { data, shape: [tokens, inputs] };
          const expected = plainProduct(x, weights);
          expect(largestGap(await multiply(engine, layer, x), expected) / sizeOf(expected)).toBeLessThan(
            1e-6,
          );
        }
      },
    );

    it("refuses a trellis's tables whose sums leave 7 bits", async () => {
      const tables = Array.from({ length: 48 }, () => 64);
      const { packed } = randomLayer({ format: 'trellis', bits: 3, size: 8, outputs: 1, inputs: 8, tables });
      await expectFailure(loadLayer(engine, packed), 'INVALID_CHECKPOINT', '7 bits');
    });

    it.each(['int4', 'e2m1', 'e1m2', 'e3m2', 'e4m3', 'e4m3-ieee', 'e5m2'])(
      'rounds %s activations to the nearest, with ties to even, and clips them',
      async (activationGrid) => {
        const shape = { format: 'integer', bits: 8, outputs: 1, inputs: 1, groupSize: 1, extreme: 1 };
        const { packed, weights } = randomLayer({ ...shape, activations: 'static', activationGrid });
        packed.parts.input_scale.write(Float32Array.of(1));
        const points = levelsOf(activationGrid).flatMap((level, k, all) => {
          const tie = (level + (all[k + 1] ?? 2 * level)) / 2;
          return [level, tie, -tie, 0.999 * tie, 1.001 * tie];
        });
        const x = { data: Float32Array.from(points), shape: [points.length, 1] };
        const actual = await multiply(engine, await loadLayer(engine, packed), x);
        const expected = plainProduct(asRounded(x, activationGrid, 1), weights);
        expect(
          largestGap(
            actual.map((value, at) => (value + 1) / (expected[at] + 1)),
            points.map(() => 1),
          ),
          // The weight is rounded there, by far less than a wrong level would show.
        ).toBeLessThan(ON_CUDA && levelsOf(activationGrid).at(-1)! > 127 ? 2 ** -8 : 1e-6);
      },
    );

    it('keeps the quiet channels of a float token beside one that is 10,000 times as loud', async () => {
      const shape = { outputs: 70, inputs: 300, groupSize: 128, activations: 'float' };
      const { packed, weights } = randomLayer({ ...shape, format: 'integer', bits: 4 });
      const x = gaussian(5, 300);
      for (let token = 0; token < 5; token++) x.data[300 * token + 7] = 1e4;
      const actual = await multiply(engine, await loadLayer(engine, packed), x);
      // With 16 bits for a token, the gap would be about 1e-4.
      expect(largestGap(actual, plainProduct(x, weights)) / sizeOf(actual)).toBeLessThan(
        ON_CUDA ? BFLOAT_PRODUCT : 2e-6,
      );
    });

    it.each([
      ['per-token', 'dual-grained'],
      ['static', 'dual-grained'],
      ['float', 'dual-grained'],
      ['float', 'integer'],
    ])(
      'adds a bias and the earlier output, with %s activations and %s weights',
      async (activations, format) => {
        const { packed, weights } = randomLayer({
          format,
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
        const seen =
          activations === 'float' ? x : asRounded(x, 'int8', activations === 'static' ? 0.01 : undefined);
        const expected = plainProduct(seen, weights).map((value, at) => value + bias[at % 37] + start[at]);
        expect(
          relativeError(
            await multiply(engine, await loadLayer(engine, packed), x, { bias, start }),
            expected,
          ),
        ).toBeLessThan(ON_CUDA && activations === 'float' ? 2e-3 : 1e-5);
      },
    );

    it.each([{ format: 'dual-grained' }, { format: 'integer', activations: 'float' }])(
      'keeps a token that is not finite from passing for a number, and from its neighbours, with $format weights',
      async (kind) => {
        const layer = await loadLayer(
          engine,
          randomLayer({ ...kind, bits: 4, outputs: 1, inputs: 40, groupSize: 32 }).packed,
        );
        const x = gaussian(4, 40);
        x.data.fill(0, 120);
        [x.data[3], x.data[79]] = [NaN, Infinity];
        expect([...(await multiply(engine, layer, x))].map(Number.isFinite)).toEqual([
          false,
          false,
          true,
          true,
        ]);
      },
    );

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
      await fc.assert(property, { seed: 1, numRuns: draws(60) });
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

    it('refuses a NaN code, and a dual-precision scale that leaves E4M3 at either end', async () => {
      const shape = { outputs: 1, inputs: 32, groupSize: 32 };
      const { packed } = randomLayer({ ...shape, format: 'minifloat', bits: 8, minifloat: 'e4m3' });
      packed.parts.codes.write(Uint8Array.of(0xff), 9);
      await expectFailure(loadLayer(engine, packed), 'INVALID_CHECKPOINT', 'minifloat');

      const withScale = (bfloat: number) => {
        const layer = randomLayer({
          ...shape,
          format: 'dual-precision',
          bits: 4,
          minifloat: 'e4m3',
          extreme: 1,
        }).packed;
        layer.parts.codes.write(new Uint8Array(16).fill(0xff));
        layer.parts.steps.write(Uint16Array.of(bfloat));
        return loadLayer(engine, layer);
      };
      // 15 x 30.875 rounds to 448, and 15 x 31 past it. Then 2^-6, and the scale below.
      expect(dequantize(await withScale(0x41f7)).data[0]).toBe(448 * 0.375);
      await expectFailure(withScale(0x41f8), 'INVALID_CHECKPOINT', 'minifloat');
      await withScale(0x3c80);
      await expectFailure(withScale(0x3c7f), 'INVALID_CHECKPOINT', 'minifloat');
    });
  },
  WITH_EXTENSIONS,
);
