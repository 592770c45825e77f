import { expect, it } from 'vitest';
import { attentionQuantizers } from '../../ts/formats/attention.js';
import { uploadTransform, wholeRotation } from '../../ts/runtime/input-transform.js';
import {
  describeOnEachIsa,
  INTERPRETED,
  ON_CUDA,
  runOperations,
  scope,
  slot,
  upload,
  WITH_EXTENSIONS,
} from '../support/engines.js';
import { withEngine } from '../../ts/native/engine.js';
import { levelsOf, nearestMagnitude } from '../support/grids.js';
import { gaussian, largestGap, relativeError, roundEven, softmax } from '../support/numbers.js';

const HALF = { bits: 16 };

const CASES = [
  { tokens: 1, heads: 1, keyHeads: 1, headSize: 1 },
  { tokens: 33, heads: 6, keyHeads: 2, headSize: 7 },
  { tokens: 300, heads: 3, keyHeads: 1, headSize: 40, rotary: true },
  { tokens: 600, heads: 2, keyHeads: 2, headSize: 16, window: 70, rotary: true },
  { tokens: 45, heads: 2, keyHeads: 1, headSize: 27, rotary: true, turned: 18 },
  { tokens: 70, heads: 35, keyHeads: 1, headSize: 4, window: 1 },
  { tokens: 290, heads: 4, keyHeads: 2, headSize: 5, window: 40, sinks: [-3, 0.5, 4, 90] },
  // The tensor cores' other sizes, and sinks there.
  ...(ON_CUDA
    ? [
        {
          tokens: 140,
          heads: 4,
          keyHeads: 2,
          headSize: 72,
          rotary: true,
          turned: 20,
          sinks: [-3, 0.5, 4, 90],
        },
        { tokens: 135, heads: 1, keyHeads: 1, headSize: 136, rotary: true },
        { tokens: 4, heads: 70, keyHeads: 1, headSize: 8 },
      ]
    : []),
  { tokens: 1100, heads: 1, keyHeads: 1, headSize: 64, window: 600 },
];

/** Every token is cached, but the interpreter has time for the outputs of only some. The others stay zero. */
function isKept(token: number, tokens: number) {
  return !INTERPRETED || token === 0 || (tokens - 1 - token) % (tokens < 64 ? 5 : 67) === 0;
}

function cutsOf({ tokens }) {
  return INTERPRETED && tokens > 140 ? [45] : [1, 45];
}

function operandsOf({ tokens, heads, keyHeads, headSize, rotary, turned = headSize }: any) {
  const frequencies =
    rotary && Float32Array.from({ length: turned / 2 }, (_, pair) => 100 ** ((-2 * pair) / headSize));
  return {
    frequencies,
    tensors: [heads, keyHeads, keyHeads].map((count, seed) => gaussian(tokens, count * headSize, seed)),
  };
}

function biasesOf({ biased, heads, tokens }: any) {
  return biased ? gaussian(heads, 2 * tokens - 1, 9) : undefined;
}

function rounder(quantizer) {
  const levels = quantizer && levelsOf(quantizer.grid);
  return (value: number) =>
    levels ? quantizer.scale * nearestMagnitude(levels, value / quantizer.scale) : value;
}

function toBfloat(value: number, carry: number) {
  const bits = new Uint32Array(Float32Array.of(value).buffer).map((word) => (word + carry) & 0xffff0000);
  return new Float32Array(bits.buffer)[0];
}

/** A head as a packed cache gives it back. */
function unpacked(head: number[], { bits, clip = 1 }) {
  const low = toBfloat(Math.min(...head) * clip, 0x8000);
  const scale = toBfloat(Math.max(Math.max(...head) * clip - low, 0) / (2 ** bits - 1), 0xffff);
  return head.map(
    (value) => low + scale * Math.min(Math.max(roundEven((value - low) / scale) || 0, 0), 2 ** bits - 1),
  );
}

function asInt8(head: number[]) {
  const scale = Math.max(...head.map(Math.abs)) / 127;
  return head.map((value) => scale * roundEven(value / scale));
}

function plainAttention(shape, [keyFormat, valueFormat = keyFormat]: any[] = []) {
  const stored = (head: number[], which: number) => {
    const format = which === 2 ? valueFormat : keyFormat;
    return !(format?.bits <= 8) ? head : which === 0 ? asInt8(head) : unpacked(head, format);
  };
  const { rounding = {} } = shape;
  const { tokens, heads, keyHeads, headSize, window = Infinity } = shape;
  const { frequencies, tensors } = operandsOf(shape);
  const [queries, keys, values] = tensors.map(({ data, shape: [, width] }, which) =>
    Array.from({ length: data.length / headSize }, (_, index) => {
      const head = [...data.subarray(index * headSize, (index + 1) * headSize)];
      if (!frequencies || which === 2) return head;
      const half = frequencies.length;
      return head.map((value, i) => {
        if (i >= 2 * half) return value;
        const angle = Math.fround(Math.floor((index * headSize) / width) * frequencies[i % half]);
        return value * Math.cos(angle) + (i < half ? -head[i + half] : head[i - half]) * Math.sin(angle);
      });
    }).map((head) => stored(head.map(rounder(rounding[['queries', 'keys', 'values'][which]])), which)),
  );
  const biases = biasesOf(shape);
  const roundProbability = rounder(rounding.probabilities);
  return Array.from({ length: tokens * heads }, (_, index) => {
    const [position, keyHead] = [Math.floor(index / heads), Math.floor((index % heads) / (heads / keyHeads))];
    if (!isKept(position, tokens)) return Array(headSize).fill(0);
    const [first, end] = [
      Math.max(0, position + 1 - window),
      Math.min(tokens, position + (shape.bidirectional ? window : 1)),
    ];
    const seen = Array.from({ length: end - first }, (_unused, at) => (first + at) * keyHeads + keyHead);
    const biasAt = (at: number) =>
      biases?.data[(index % heads) * (2 * tokens - 1) + tokens - 1 + first + at - position] ?? 0;
    const weights = softmax([
      ...seen.map(
        (key, at) =>
          0.4 * keys[key].reduce((sum, value, i) => sum + value * queries[index][i], 0) + biasAt(at),
      ),
      shape.sinks?.[index % heads] ?? -Infinity,
    ]).map(roundProbability);
    return queries[index].map((_unused, i) =>
      seen.reduce((sum, key, at) => sum + weights[at] * values[key][i], 0),
    );
  }).flat();
}

/** In steps of `chunk` tokens, on pages in reverse order that start out full of NaN. */
async function attend(engine, shape, [keyFormat, valueFormat = keyFormat]: any[], chunk: number) {
  const { frequencies, tensors } = operandsOf(shape);
  const ports = [...tensors.map(upload), scope.matrix(...tensors[0].shape)];
  const [queries, keys, values, output] = ports.map((port, index) => slot(index, port.columns));
  const rotary = frequencies && { frequencies: scope.vector(frequencies), rotaryScale: 1 };
  const operation = {
    kind: 'attention',
    queries,
    keys,
    values,
    output,
    headSize: shape.headSize,
    scale: 0.4,
    window: shape.window,
    bidirectional: shape.bidirectional,
    distanceBias: shape.biased && upload(biasesOf(shape)),
    sinks: shape.sinks && scope.vector(Float32Array.from(shape.sinks)),
    keptOnly: INTERPRETED,
    quantizers: attentionQuantizers(shape.rounding ?? {}),
    keyFormat,
    valueFormat,
    rotation: shape.rotated && uploadTransform(scope, wholeRotation(shape.headSize, 0), 'activations'),
    ...rotary,
  };
  const cache = scope.bytes(2 ** 21);
  cache.write(new Uint8Array(cache.size).fill(255));
  const pages = Int32Array.from({ length: 35 }, (_, page) => 34 - page);
  for (let first = 0; first < shape.tokens; first += chunk) {
    const rows = Math.min(chunk, shape.tokens - first);
    const keptRows = Int32Array.from(Array(rows).keys()).filter((row) => isKept(first + row, shape.tokens));
    const step = { cache, keptRows, segments: [{ rows, firstPosition: first, pages }] };
    await runOperations(
      engine,
      ports.map((port) => port.rowRange(first, rows)),
      [operation],
      step,
    );
  }
  return ports[3].read();
}

it.skipIf(ON_CUDA).each([
  [{ tokens: 800, heads: 4, keyHeads: 2, headSize: 12, rotary: true, sinks: [-3, 0.5, 4, 9] }, HALF],
  [{ tokens: 800, heads: 1, keyHeads: 1, headSize: 40, window: 300 }, { bits: 4 }],
])('threads that share the keys of %j give the bits of one thread', async (shape, format) => {
  const run = (threads: number) => withEngine({ threads }, (engine) => attend(engine, shape, [format], 23));
  expect(largestGap(await run(7), await run(1))).toBe(0);
});

const expectations = new Map(CASES.map((shape) => [shape, plainAttention(shape)]));
const packedExpectations = new Map();

describeOnEachIsa(
  'attention',
  (engine) => {
    it.each(CASES)('equals its definition for %j', async (shape) => {
      expect(largestGap(await attend(engine, shape, [], Infinity), expectations.get(shape)!)).toBeLessThan(
        2e-5,
      );
      // Halves move each key and value by up to 2^-11 of itself, and the largest of those are some 4 deviations.
      expect(
        largestGap(await attend(engine, shape, [HALF], Infinity), expectations.get(shape)!),
      ).toBeLessThan(6e-3);
    });

    it.each(CASES)('gives the same bits however the sequence is cut, for %j', async (shape) => {
      const whole = await attend(engine, shape, [HALF], Infinity);
      for (const chunk of cutsOf(shape))
        expect(largestGap(await attend(engine, shape, [HALF], chunk), whole)).toBe(0);
    });

    it.each([
      { tokens: 301, heads: 3, keyHeads: 1, headSize: 7, biased: true },
      { tokens: 301, heads: 2, keyHeads: 2, headSize: 6, window: 21, rotary: true },
      { tokens: 35, heads: 2, keyHeads: 1, headSize: 5, window: 1, biased: true },
      { tokens: 150, heads: 2, keyHeads: 1, headSize: 8, window: 100 },
    ])('in both directions equals its definition for %j', async (given) => {
      const shape = { ...given, bidirectional: true };
      expect(largestGap(await attend(engine, shape, [], Infinity), plainAttention(shape))).toBeLessThan(2e-5);
      expect(largestGap(await attend(engine, shape, [HALF], Infinity), plainAttention(shape))).toBeLessThan(
        6e-3,
      );
    });

    const PACKED = [
      [{ bits: 8 }],
      [{ bits: 4, clip: 0.875 }],
      [{ bits: 3 }, { bits: 32 }],
      [{ bits: 32 }, { bits: 3, clip: 0.75 }],
    ];

    it.each([...CASES.slice(0, -1), { tokens: 290, heads: 2, keyHeads: 1, headSize: 100 }])(
      'on a packed cache equals its definition on the unpacked heads, in any steps, for %j',
      async (shape) => {
        for (const formats of PACKED) {
          const whole = await attend(engine, shape, formats, Infinity);
          const key = JSON.stringify([shape, formats]);
          if (!packedExpectations.has(key)) packedExpectations.set(key, plainAttention(shape, formats));
          // A value that lies on a tie in floats may take the other code.
          expect(relativeError(whole, packedExpectations.get(key))).toBeLessThan(3e-4);
          for (const chunk of cutsOf(shape))
            expect(largestGap(await attend(engine, shape, formats, chunk), whole)).toBe(0);
        }
      },
    );

    it.each(CASES)('is unchanged by a rotation of queries and keys, for %j', async (shape) => {
      expect(
        largestGap(await attend(engine, { ...shape, rotated: true }, [], 45), expectations.get(shape)!),
      ).toBeLessThan(2e-5);
    });

    it('rounds each operand of its products to its grid, in any steps and either cache', async () => {
      const rounding = {
        queries: { grid: 'e2m1', scale: 0.3 },
        keys: { grid: 'e5m2', scale: 1e-9 },
        probabilities: { grid: 'e3m0', scale: 0.004 },
        values: { grid: 'int4', scale: 0.35 },
      };
      const shape = { tokens: 300, heads: 2, keyHeads: 1, headSize: 6, rotary: true, window: 280, rounding };
      const actual = await attend(engine, shape, [HALF], Infinity);
      expect(largestGap(actual, plainAttention(shape))).toBeLessThan(2e-5);
      expect(largestGap(actual, await attend(engine, shape, [], 45))).toBe(0);
    });

    it('rounds cached values to the nearest half, and saturates past the largest', async () => {
      const given = [1e5, -1e5, 1 + 2 ** -11, 1 + 3 * 2 ** -11, 2 ** -25, 3 * 2 ** -25, 65_519];
      const ports = [scope.matrix(1, 7), scope.vector(Float32Array.from(given)), scope.matrix(1, 7)];
      const operation = {
        kind: 'attention',
        queries: slot(0, 7),
        keys: slot(0, 7),
        values: slot(1, 7),
        output: slot(2, 7),
        headSize: 7,
        scale: 1,
        valueFormat: HALF,
      };
      await runOperations(engine, ports, [operation], {
        segments: [{ rows: 1, firstPosition: 0, pages: Int32Array.of(0) }],
      });
      expect([...ports[2].read()]).toEqual([65_504, -65_504, 1, 1 + 2 ** -9, 0, 2 ** -23, 65_504]);
    });
  },
  WITH_EXTENSIONS,
);
