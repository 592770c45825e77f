// Block weights. Our own are written a second time from docs/file-format.md, and the gguf package expands GGUF's.
import { afterAll, expect, it } from 'vitest';
import { allocateLayer } from '../../ts/formats/packed-layer.js';
import { GGML_TYPES } from '../../ts/io/gguf/types.js';
import { addon } from '../../ts/native/addon.js';
import { Engine } from '../../ts/native/engine.js';
import { blockLayer } from '../../ts/runtime/block-layer.js';
import expected from '../fixtures/foreign-weights.json';
import { Random } from '../../ts/common/random.js';
import { dequantize, linearPlan } from '../../ts/runtime/packed-matrix.js';
import { loadPackedLayer, residentBytes } from '../../ts/runtime/loaded-layer.js';
import {
  describeOnEachIsa,
  INTERPRETED,
  ON_CUDA,
  scope,
  upload,
  WITH_EXTENSIONS,
} from '../support/engines.js';
import { BLOCK_TYPES, digestOf, ggmlBlocks } from '../support/foreign.js';
import { expectFailure } from '../support/failure.js';
import { gaussian, largestGap, plainProduct, relativeError, roundEven } from '../support/numbers.js';
import { bfloats, bitRows } from '../support/stored-weights.js';

const TYPES = {
  q4_0: { bits: 4, groupSize: 32, zero: 8, inputs: 172 },
  q8_0: { bits: 8, groupSize: 32, zero: 128, inputs: 75 },
  q4_k: { bits: 4, groupSize: 32, zero: 0, inputs: 768, countBits: 6 },
  q6_k: { bits: 6, groupSize: 16, zero: 32, inputs: 512, countBits: 8 },
};
const OUTPUTS = 67;
/** Two operands that are rounded to 8 bits move a random sum by about 0.0024 of its size. */
const IN_BFLOATS = 0.004;

function randomLayer(format: string, changes = {}) {
  const { bits, groupSize, zero, inputs, countBits } = TYPES[format];
  const layout: any = { format, bits, groupSize, outputs: OUTPUTS, inputs, activations: 'float', ...changes };
  const packed = allocateLayer(scope, layout, 0);
  const [{ parts }, random, groups] = [packed, new Random(bits), Math.ceil(inputs / groupSize)];
  const drawn = (length: number, draw: () => number) => Array.from({ length: OUTPUTS * length }, draw);
  const counted = (what: string) => {
    const units = drawn(inputs / 256, () => 2 ** -random.below(6));
    const counts = drawn(groups, () => random.below(2 ** countBits) - (countBits === 8 ? 128 : 0));
    parts[`${what}_units`].write(bfloats(units));
    parts[`${what}_counts`].write(bitRows(counts, groups, countBits));
    return counts.map((count, group) => count * units[Math.floor((group * groupSize) / 256)]);
  };
  const scales = countBits ? counted('step') : drawn(groups, () => (random.below(511) - 255) / 64);
  const offsets = zero === 0 ? counted('offset') : [];
  const codes = drawn(inputs, () => random.below(2 ** bits));
  parts.steps?.write(bfloats(scales));
  parts.codes.write(bitRows(codes, inputs, bits));
  const data = Float64Array.from(codes, (code, at) => {
    const group = Math.floor(at / inputs) * groups + Math.floor((at % inputs) / groupSize);
    return scales[group] * (code - zero) - (offsets[group] ?? 0);
  });
  return { packed, weights: { data, shape: [OUTPUTS, inputs] } };
}

/** One size for each kind of tile, and for what is left over. */
const TOKENS = INTERPRETED ? [1, 17] : [1, 3, 8, 13, 29];

/** Each run of `span` inputs as INT8. */
function rounded({ data, shape: [rows, columns] }, span: number) {
  const values = Float32Array.from(data);
  for (let row = 0; row < rows; row++) {
    for (let first = 0; first < columns; first += span) {
      const run = values.subarray(row * columns + first, row * columns + Math.min(first + span, columns));
      const scale = Math.fround(Math.max(...run.map(Math.abs)) / 127);
      run.set(run.map((value) => scale * roundEven(Math.fround(value * Math.fround(1 / scale)))));
    }
  }
  return { data: values, shape: [rows, columns] };
}

async function product(engine: Engine, layer, x) {
  const [rows, y] = [x.shape[0], scope.matrix(x.shape[0], layer.weights.rows)];
  await engine.run('runPlan', { plan: linearPlan(scope, [layer]).handle, rows, ports: [upload(x), y] });
  return y.read();
}

async function ggmlLayer(
  engine: Engine,
  ggmlType: string,
  columns: number,
  blocks = ggmlBlocks(ggmlType, OUTPUTS * columns),
) {
  const layout = { format: 'blocks', ggmlType, rows: OUTPUTS, columns } as const;
  const to = { engine, scope, memory: scope.bytes(addon().weightBytes(layout)), isFilled: false };
  const layer = blockLayer(to, layout, { span: GGML_TYPES.get(ggmlType)!.weights });
  await engine.run('loadGgmlBlocks', { weights: layer.weights, blocks: scope.copyOf(blocks) });
  return layer;
}

const scalar = new Engine({ threads: 1, device: 'cpu' }, 'scalar');
afterAll(() => scalar.close());

describeOnEachIsa(
  "GGUF's blocks",
  (engine) => {
    const load = (packed) =>
      loadPackedLayer(engine, scope, packed, scope.bytes(residentBytes(packed.layout)));

    it.each(Object.keys(TYPES))(
      '%s equals the plain product, however its input is rounded',
      async (format) => {
        const { inputs, countBits } = TYPES[format];
        const ways: any[] = [
          [{}, (x) => x],
          [{ activations: 'per-token' }, (x) => rounded(x, inputs)],
          [{ activations: 'per-token', activationBlocks: true }, (x) => rounded(x, countBits ? 256 : 32)],
        ];
        for (const [changes, round] of ways) {
          const { packed, weights } = randomLayer(format, changes);
          const layer = await load(packed);
          expect(largestGap(dequantize(layer).data, weights.data)).toBe(0);
          for (const x of (INTERPRETED ? [1] : [1, 7, 53]).map((rows) => gaussian(rows, inputs)))
            expect(
              relativeError(await product(engine, layer, x), plainProduct(round(x), weights)),
            ).toBeLessThan(ON_CUDA ? IN_BFLOATS : 1e-5);
        }
      },
    );

    it.each(BLOCK_TYPES)(
      "%s has the gguf package's weights, and the scalar code's products",
      async (type) => {
        const { data } = dequantize(await ggmlLayer(engine, type, 512));
        expect(digestOf(data.map((weight) => weight + 0))).toBe(expected.gguf[type]);

        const span = GGML_TYPES.get(type)!.weights;
        const layer = await ggmlLayer(engine, type, span === 32 ? 352 : 512);
        const all = gaussian(TOKENS.at(-1)!, layer.weights.columns);
        // The largest sums of 16 bits, and a span of zeros beside them.
        all.data.fill(-1, 0, 256).fill(1e-30, 256, 288);
        const exact = await product(scalar, layer, all);
        expect(relativeError(exact, plainProduct(rounded(all, span), dequantize(layer)))).toBeLessThan(1e-5);
        for (const rows of TOKENS) {
          const found = await product(engine, layer, {
            data: all.data.subarray(0, rows * all.shape[1]),
            shape: [rows, all.shape[1]],
          });
          expect(relativeError(found, exact.subarray(0, found.length))).toBeLessThanOrEqual(
            ON_CUDA ? IN_BFLOATS : 0,
          );
        }
      },
    );

    it.each(BLOCK_TYPES)('%s sums its largest codes without overflow', async (type) => {
      const blocks = ggmlBlocks(type, OUTPUTS * 256);
      // Bytes that stay the same from block to block in this pattern are the scales' high ones.
      const size = GGML_TYPES.get(type)!.bytes;
      const isScale = (at: number) =>
        type === 'MXFP4'
          ? at % size === 0
          : blocks.every((byte, other) => other % size !== at || (byte & 0x70) === 0);
      const scales = Array.from({ length: size }, (_, at) => isScale(at));
      for (const byte of [0x80, 0xff]) {
        const layer = await ggmlLayer(
          engine,
          type,
          256,
          blocks.map((own, at) => (scales[at % size] ? own : byte)),
        );
        const x = { data: new Float32Array(256).fill(1), shape: [1, 256] };
        expect(largestGap(await product(engine, layer, x), plainProduct(x, dequantize(layer)))).toBeLessThan(
          (ON_CUDA ? 256 * 2 ** -8 : 1e-3) * Math.max(...dequantize(layer).data.map(Math.abs)) + 1e-30,
        );
      }
    });

    it('carries an input that is not finite to the outputs', async () => {
      const x = gaussian(2, 256);
      x.data[300] = NaN;
      const y = await product(engine, await ggmlLayer(engine, 'Q4_K', 256), x);
      expect([
        y.subarray(0, OUTPUTS).every(Number.isFinite),
        y.subarray(OUTPUTS).every(Number.isNaN),
      ]).toEqual([true, true]);
    });

    it('refuses a scale that is not finite', async () => {
      const { packed } = randomLayer('q6_k');
      packed.parts.step_units.write(Uint16Array.of(0x7f80));
      await expectFailure(load(packed), 'INVALID_CHECKPOINT', 'not finite');
      for (const type of ['Q4_0', 'MXFP4'])
        await expectFailure(
          ggmlLayer(engine, type, 32, ggmlBlocks(type, OUTPUTS * 32).fill(255, 0, 2)),
          'INVALID_CHECKPOINT',
          'not finite',
        );
    });
  },
  WITH_EXTENSIONS,
);

it.each(BLOCK_TYPES)('%s takes at most 1.1 times its bytes in memory', (ggmlType) => {
  const { weights, bytes } = GGML_TYPES.get(ggmlType)!;
  const resident = addon().weightBytes({ format: 'blocks', ggmlType, rows: 1024, columns: 1024 });
  expect(resident / ((1024 * 1024 * bytes) / weights)).toBeLessThan(1.1);
});
