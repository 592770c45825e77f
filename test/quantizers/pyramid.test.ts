import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { pyramidsOf } from '../../ts/codecs/pyramid-code.js';
import { matmul, pvqCount, pvqDecode, pvqEncode, quantizeTensor } from '../../ts/index.js';
import { gainLevels } from '../../ts/quantizers/beta.js';
import { Random } from '../../ts/common/random.js';
import { loadPackedLayer, residentBytes } from '../../ts/runtime/loaded-layer.js';
import { describeOnEachIsa, INTERPRETED, scope, upload } from '../support/engines.js';
import { expectFailure } from '../support/failure.js';
import {
  correlated,
  decibels,
  gaussian,
  largestGap,
  plainProduct,
  relativeError,
  transposed,
} from '../support/numbers.js';
import { countVectors, encodeVector, listVectors, randomVector } from '../support/pyramid.js';
import { randomVectorLayer } from '../support/stored-vectors.js';

describe('pyramid codes', () => {
  it('meet the check figures', () => {
    expect([pvqCount(2, 7), pvqCount(8, 4), pvqCount(16, 27)]).toEqual([28n, 2816n, 212_749_286_539_872n]);
    expect(pvqCount(128, 187).toString(2)).toHaveLength(384);
    expect([pvqEncode([0, 0, 0, 4]), pvqEncode([1, -2, 0, 1]), pvqEncode([-4, 0, 0, 0])]).toEqual([
      0n,
      98n,
      191n,
    ]);
    expect([2.5, 3, 3.5, 4].map((bits) => pyramidsOf(16, 16, bits).pulses)).toEqual([18, 27, 40, 58]);
    expect([2, 3, 4].map((bits) => pyramidsOf(128, 128, bits).pulses)).toEqual([84, 187, 386]);
  });

  it('number every vector of a small pyramid once, in the order of the paper', () => {
    for (let dimensions = 1; dimensions <= 5; dimensions++) {
      for (let pulses = 0; pulses <= 6; pulses++) {
        const vectors = listVectors(dimensions, pulses);
        const codes = vectors.map((vector) => pvqEncode(vector));
        expect(pvqCount(dimensions, pulses)).toBe(BigInt(vectors.length));
        expect(codes).toEqual(vectors.map(encodeVector));
        expect(codes.map(Number).toSorted((a, b) => a - b)).toEqual([...vectors.keys()]);
        expect(codes.map((code) => pvqDecode(code, dimensions, pulses))).toEqual(vectors);
      }
    }
  });

  it('agree with BigInt on large pyramids, from either side', () => {
    const sizes = [fc.integer({ min: 1, max: 256 }), fc.integer({ min: 0, max: 500 }), fc.nat()] as const;
    const property = fc.property(...sizes, fc.bigInt(0n, 2n ** 1024n), (dimensions, pulses, seed, drawn) => {
      const count = countVectors(dimensions, pulses);
      const vector = randomVector(new Random(seed), dimensions, pulses);
      expect(pvqCount(dimensions, pulses)).toBe(count);
      expect(pvqEncode(vector)).toBe(encodeVector(vector));
      expect(pvqDecode(encodeVector(vector), dimensions, pulses)).toEqual(vector);
      // The ends, and numbers whose words are all ones or all zeros.
      for (const code of [0n, count - 1n, drawn % count, (2n ** 128n - 1n) % count, 2n ** 192n % count])
        expect(encodeVector(pvqDecode(code, dimensions, pulses))).toBe(code);
    });
    fc.assert(property, { seed: 1, numRuns: 150 });
  });

  it('reach 256 dimensions at 8 bits', () => {
    const { pulses } = pyramidsOf(256, 256, 8);
    const vector = randomVector(new Random(1), 256, pulses);
    const code = pvqEncode(vector);
    expect(code >> 2048n).toBe(0n);
    expect(code >> 2030n).toBeGreaterThan(0n);
    expect(pvqDecode(code, 256, pulses)).toEqual(vector);
  });

  it('say what is wrong with their arguments', async () => {
    const refuses = (call, code, cause) => expectFailure(Promise.resolve().then(call), code, cause);
    for (const code of [28n, -1n, 3 as any])
      await refuses(() => pvqDecode(code, 2, 7), 'INVALID_ARGUMENT', 'the code');
    for (const vector of [[], [0.5], [NaN], 'ab' as any])
      await refuses(() => pvqEncode(vector), 'INVALID_ARGUMENT', 'the vector');
    await refuses(() => pvqCount(2, -1), 'INVALID_ARGUMENT', 'pulses');
    await refuses(() => pvqDecode(0n, 1024, 60_000), 'LIMIT_EXCEEDED', '1 GiB');
  });
});

it('takes Beta quantiles for the gains', () => {
  // The distribution function of Beta(2, 6) is 1 - (1 - x)^7 - 7 x (1 - x)^6.
  const shares = [...gainLevels(4, 16, 4)].map((level) => level ** 2);
  const masses = shares.map((x) => 1 - (1 - x) ** 7 - 7 * x * (1 - x) ** 6);
  expect(largestGap(masses, [1 / 8, 3 / 8, 5 / 8, 7 / 8])).toBeLessThan(1e-6);
});

describeOnEachIsa('pyramid weights', (engine) => {
  const w = gaussian(96, 1024);
  const plain = (weights, rest = {}) => ({
    extends: 'pvq',
    transforms: { hadamard: false },
    weights,
    ...rest,
  });

  it.each([
    [16, 2.5, 13.75],
    [16, 3, 17.13],
    [16, 3.5, 20.48],
    [16, 4, 23.68],
    [128, 2, 9.86],
    [128, 3, 16.18],
    [128, 4, 22.34],
  ])(
    'in groups of %i at %d bits beat plain rounding, within the limit of their size',
    async (groupSize, bits, rounding) => {
      const packed = await quantizeTensor(w, { extends: 'pvq', weights: { groupSize } }, { bits });
      expect(packed.bitsPerWeight).toBe(bits + 16 / groupSize);
      const quality = decibels(packed.dequantize().data, w.data);
      expect(quality).toBeGreaterThan(rounding - 0.05);
      // A gain is one number of the group's, so the shape's bits are spread over one dimension fewer.
      expect(quality).toBeLessThan((6.02 * bits * groupSize) / (groupSize - 1));
    },
  );

  // Under a factor, rounding in turn gives a cubic cell, which in five dimensions loses up to 0.55 dB to a round one.
  it.each([
    ['their own error', 0, 0.1],
    ['the error under a factor', 0.4, 0.1 + 0.55],
  ])('come near to trying every vector, by %s', async (_, coupling, allowed) => {
    const given = gaussian(6, 400);
    const lower = gaussian(6, 6, 2);
    lower.data = lower.data.map((value, at) => (at % 7 === 0 ? 1 : at % 6 < at / 6 ? coupling * value : 0));
    const [pulses, rounded] = [scope.matrix(6, 400), scope.matrix(6, 400)];
    const search = { count: 7, cap: 7, pulses, rounded, gains: scope.matrix(1, 400) };
    await engine.run('roundToPyramids', {
      targets: upload(given),
      factor: coupling ? upload(lower) : undefined,
      ...search,
    });
    const [targets, found] = [given, { ...given, data: rounded.read() }].map((columns) =>
      plainProduct(transposed(columns), lower),
    );
    const all = listVectors(6, 7);
    const vectors = plainProduct({ data: all.flat(), shape: [all.length, 6] }, lower);
    const dot = (a, i: number, b, j: number) => {
      let sum = 0;
      for (let k = 0; k < 6; k++) sum += a[6 * i + k] * b[6 * j + k];
      return sum;
    };
    let [signal, explained] = [0, 0];
    for (let at = 0; at < 400; at++) {
      signal += dot(targets, at, targets, at);
      explained += Math.max(
        ...all.map((__, v) => dot(targets, at, vectors, v) ** 2 / dot(vectors, v, vectors, v)),
      );
      // The least-squares gain leaves an error at right angles to the result, but for its rounding to bfloat16.
      expect(Math.abs(dot(targets, at, found, at) / dot(found, at, found, at) - 1)).toBeLessThan(2 ** -8);
    }
    const gap = -10 * Math.log10(1 - explained / signal) - decibels(found, targets);
    expect(gap).toBeGreaterThan(-1e-3);
    expect(gap).toBeLessThan(allowed);
  });

  it('lose less with more gain bits, at the size of the formula', async () => {
    const qualities: number[] = [];
    for (const gainBits of [1, 2, 4, 16]) {
      const packed = await quantizeTensor(w, plain({ groupSize: 16, gainBits }));
      expect(packed.bitsPerWeight / (3 + gainBits / 16) - 1).toBeLessThan(0.01);
      qualities.push(decibels(packed.dequantize().data, w.data));
    }
    expect(qualities).toEqual(qualities.toSorted((a, b) => a - b));
    expect(qualities[3] - qualities[2]).toBeLessThan(0.3);
  });

  it.each(INTERPRETED ? [8, 24] : [8, 24, 128, 256])(
    'in groups of %i gain from error feedback, and keep odd rows',
    async (groupSize) => {
      const [odd, x] = [gaussian(19, 301), correlated(900, 301)];
      odd.data.fill(0, 0, 602).fill(5, 400, 401);
      const errorOf = async (method) => {
        const packed = await quantizeTensor(odd, plain({ groupSize }, { rounding: { method } }), {
          activations: x,
        });
        const actual = packed.dequantize();
        expect(largestGap(actual.data.subarray(0, 602), odd.data.subarray(0, 602))).toBeLessThan(0.05);
        return relativeError(plainProduct(x, actual), plainProduct(x, odd));
      };
      expect(await errorOf('error-feedback')).toBeLessThan(0.6 * (await errorOf('nearest')));
    },
  );

  it('round activations as they round weights, whatever shares the batch', async () => {
    const x = gaussian(5, 100, 3);
    const identity = {
      data: Float32Array.from({ length: 10_000 }, (_, at) => Number(at % 101 === 0)),
      shape: [100, 100],
    };
    const recipe: any = {
      extends: 'rtn',
      weights: { format: 'minifloat', groupSize: 'row', symmetric: true },
      activations: { format: 'pyramid', bits: 4, groupSize: 16 },
    };
    const packed = await quantizeTensor(identity, recipe);
    const { data } = await matmul(x, packed);
    const asWeights = (await quantizeTensor(x, plain({ bits: 4, groupSize: 16 }))).dequantize();
    // Only the weights' gains are rounded to bfloat16.
    expect(relativeError(data, asWeights.data)).toBeLessThan(2 ** -8);
    expect((await matmul({ data: x.data.subarray(400), shape: [1, 100] }, packed)).data).toEqual(
      data.subarray(400),
    );
  });

  it('are refused with a code out of range, or a pulse wider than the manifest says', async () => {
    const layout = {
      format: 'pyramid',
      bits: 3,
      gainBits: 16,
      pulseBits: 4,
      outputs: 2,
      inputs: 16,
      groupSize: 16,
    };
    const loadWith = (code: bigint) => {
      const { packed } = randomVectorLayer(layout);
      packed.parts.codes.write(new Uint8Array(BigUint64Array.of(code).buffer, 0, 6), 6);
      return loadPackedLayer(engine, scope, packed, scope.bytes(residentBytes(packed.layout)));
    };
    await loadWith(encodeVector([7, 7, 7, 6, ...Array(12).fill(0)]));
    await expectFailure(loadWith(pvqCount(16, 27)), 'INVALID_CHECKPOINT', 'out of range');
    await expectFailure(loadWith(pvqCount(16, 27) - 1n), 'INVALID_CHECKPOINT', 'pulseBits');
  });
});
