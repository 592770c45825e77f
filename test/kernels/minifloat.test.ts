import { expect, it } from 'vitest';
import { minifloatMagnitudes, parseMinifloat } from '../../ts/codecs/minifloat.js';
import { decodeMinifloat, encodeMinifloat } from '../../ts/index.js';
import { Random } from '../../ts/common/random.js';
import fixtures from '../fixtures/minifloats.json';
import { describeOnEachIsa } from '../support/engines.js';
import { expectFailure } from '../support/failure.js';

const allCodes = (count: number) => Uint8Array.from({ length: count }, (_, code) => code);
const EVERY_SPLIT = [1, 2, 3, 4, 5, 6, 7].flatMap((e) =>
  Array.from({ length: 8 - e }, (_, m) => `e${e}m${m}-finite`),
);

describeOnEachIsa('minifloats', () => {
  it.each(Object.entries<any>(fixtures))(
    '%s is that of ml_dtypes, at every code and on both sides of every tie',
    async (name: any, { values, patterns, codes }) => {
      expect([...(await decodeMinifloat(allCodes(values.length), name))]).toEqual(
        values.map((text) => Number(text.replace('inf', 'Infinity'))),
      );
      expect([
        ...(await encodeMinifloat(new Float32Array(Uint32Array.from(patterns).buffer), name, {
          saturate: false,
        })),
      ]).toEqual(codes);
    },
  );

  it("saturate as NVIDIA's converter does", async () => {
    expect([...(await encodeMinifloat([465, 2 ** -10, 0.001, 17, 19, -Infinity, NaN], 'e4m3'))]).toEqual([
      0x7e, 0, 1, 0x58, 0x5a, 0xfe, 0x7f,
    ]);
    expect([...(await encodeMinifloat([0.25, 0.75, 2.5, 5, 7], 'e2m1'))]).toEqual([0, 2, 4, 6, 7]);
    expect([...(await decodeMinifloat(await encodeMinifloat([1e9], 'e4m3-ieee'), 'e4m3-ieee'))]).toEqual([
      240,
    ]);
  });

  it.each(EVERY_SPLIT)('%s takes the nearest value, and the even code on a tie', async (name: any) => {
    const magnitudes = minifloatMagnitudes(parseMinifloat(name));
    expect([...(await decodeMinifloat(allCodes(magnitudes.length), name))]).toEqual(magnitudes);
    const random = new Random(magnitudes.length);
    const between = (share: () => number) =>
      magnitudes.map((value, code) => value + share() * ((magnitudes[code + 1] ?? 2 * value) - value));
    const values = Float32Array.from([0, ...between(() => 0.5), ...between(() => random.uniform())]);
    const expected = Array.from(values, (value) => {
      const distances = magnitudes.map((magnitude) => Math.abs(magnitude - value));
      const first = distances.indexOf(Math.min(...distances));
      return distances[first + 1] === distances[first] ? first + (first % 2) : first;
    });
    expect([...(await encodeMinifloat(values, name))]).toEqual(expected);
    expect([
      ...(await encodeMinifloat(
        values.map((value) => -value),
        name,
      )),
    ]).toEqual(expected.map((code) => code + magnitudes.length));
  });

  it('round-trip at any length', async () => {
    for (const length of [...Array(35).keys(), 40_001]) {
      const codes = Uint8Array.from({ length }, (_, at) => (at * 37) % 64);
      expect(Buffer.compare(await encodeMinifloat(await decodeMinifloat(codes, 'e3m2'), 'e3m2'), codes)).toBe(
        0,
      );
    }
  });

  it('refuse what a format cannot hold', async () => {
    await expectFailure(encodeMinifloat([NaN], 'e2m1'), 'NOT_FINITE', 'e2m1');
    await expectFailure(decodeMinifloat(Uint8Array.of(16), 'e2m1'), 'INVALID_ARGUMENT', 'no wider');
    await expectFailure(encodeMinifloat(['1'] as any, 'e2m1'), 'INVALID_ARGUMENT', 'numbers');
    for (const name of ['e5m3', 'e0m3', 'e3m0-ieee', 'fp8', undefined])
      await expectFailure(encodeMinifloat([1], name as any), 'INVALID_ARGUMENT', 'minifloat');
  });
});
