import { expect, it, vi } from 'vitest';
import { largestOrder, nextPaleyOrder } from '../../ts/codecs/hadamard.js';
import { hadamardTransform } from '../../ts/index.js';
import { withEngine } from '../../ts/native/engine.js';
import { loadPackedLayer, residentBytes } from '../../ts/runtime/loaded-layer.js';
import {
  describeOnEachIsa,
  INTERPRETED,
  ON_CUDA,
  runOperations,
  scope,
  slot,
  upload,
} from '../support/engines.js';
import { gaussian, largestGap, plainProduct, relativeError } from '../support/numbers.js';
import { randomScalarLayer } from '../support/stored-weights.js';

function parity(bits: number) {
  return bits === 0 ? 0 : (bits & 1) ^ parity(bits >> 1);
}

/** The identity matrix, or as many of its rows as the interpreter has time for. */
function identityOf(width: number) {
  const rows = INTERPRETED ? 12 : width;
  return {
    data: Float32Array.from({ length: rows * width }, (_, at) => Number(at % (width + 1) === 0)),
    shape: [rows, width],
  };
}

it('finds the orders of real widths', () => {
  expect([576, 1536, 3584, 11_008, 13_696].map((width) => largestOrder(width))).toEqual([
    576, 1536, 3584, 11_008, 128,
  ]);
  expect([1536, 1544, 13_696].map(nextPaleyOrder)).toEqual([1544, 1544, 13_712]);
});

describeOnEachIsa('the Hadamard transform', (engine) => {
  it.each([1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048])(
    "of order %i is Sylvester's matrix",
    async (order) => {
      const x = gaussian(1, order);
      const values = upload(x);
      await engine.run('transformRows', {
        values,
        transform: { scales: scope.vector(new Float32Array(order).fill(1)), hadamard: true },
      });
      const matrix = Int8Array.from(
        { length: order * order },
        (_, at) => 1 - 2 * parity(Math.floor(at / order) & (at % order)),
      );
      expect(
        relativeError(values.read(), plainProduct(x, { data: matrix, shape: [order, order] })),
      ).toBeLessThan(1e-6);
    },
  );

  it('keeps inner products, is undone by its inverse and equals the scalar kernel, at every width', async () => {
    for (const width of [
      ...Array.from({ length: 70 }, (_, index) => index + 1),
      127,
      129,
      172,
      576,
      768,
      4544,
      8192,
      11_008,
    ]) {
      const x = gaussian(3, width);
      vi.stubEnv('LOWBIT_ISA', 'scalar');
      const expected = await hadamardTransform(x, { seed: 5, device: 'cpu' });
      vi.stubEnv('LOWBIT_ISA', engine.instructionSet);
      const rotated = await hadamardTransform(x, { seed: 5 });
      expect(largestGap(rotated.data, expected.data)).toBe(0);
      expect(relativeError(plainProduct(rotated, rotated), plainProduct(x, x))).toBeLessThan(1e-5);
      expect(
        relativeError((await hadamardTransform(rotated, { seed: 5, inverse: true })).data, x.data),
      ).toBeLessThan(1e-6);
    }
  });

  it.each([172, 576, 768, 1023])('spreads an outlier in any channel of %i', async (width) => {
    const { data } = await hadamardTransform(identityOf(width));
    expect(largestGap(data, new Float32Array(data.length))).toBeLessThan(8 / Math.sqrt(width));
  });

  // Both kinds of Paley matrix, whole and as convolutions, alone and times Sylvester's, and a width in groups.
  it.each([
    [12, 12],
    [20, 20],
    [28, 28],
    [36, 36],
    [88, 88],
    [152, 152],
    [576, 576],
    [572, 572],
    [1544, 1544],
    [214 * 4, 8],
  ])('of width %i repeats a Hadamard matrix of order %i', async (width, order) => {
    const identity = identityOf(width);
    const matrix = await hadamardTransform(identity, { order: 'largest' });
    const blockOf = (channel: number) => Math.floor(channel / order);
    const expected = identity.data.map((_, at) =>
      Number(blockOf(Math.floor(at / width)) === blockOf(at % width)),
    );
    expect(
      largestGap(
        matrix.data.map((value) => Math.abs(value) * Math.sqrt(order)),
        expected,
      ),
    ).toBeLessThan(1e-5);
    const some = { data: matrix.data.subarray(0, 12 * width), shape: [12, width] };
    expect(
      largestGap(
        plainProduct(matrix, some),
        identity.data.filter((_, at) => at % width < 12),
      ),
    ).toBeLessThan(1e-5);
  });

  it.each([576, 1536, 3584, 11_008, 13_696, 18_944, 29_568])(
    'rotates the real width %i, whole or in groups',
    async (width) => {
      const x = gaussian(INTERPRETED ? 1 : 3, width);
      for (const order of ['largest', 48] as const) {
        vi.stubEnv('LOWBIT_ISA', 'scalar');
        const expected = await hadamardTransform(x, { order, device: 'cpu' });
        vi.stubEnv('LOWBIT_ISA', engine.instructionSet);
        const rotated = await hadamardTransform(x, { order });
        expect(largestGap(rotated.data, expected.data)).toBe(0);
        expect(relativeError(plainProduct(rotated, rotated), plainProduct(x, x))).toBeLessThan(1e-5);
        expect(
          relativeError((await hadamardTransform(rotated, { order, inverse: true })).data, x.data),
        ).toBeLessThan(1e-6);
      }
    },
  );

  it('depends on the seed', async () => {
    const [first, second] = await Promise.all(
      [1, 2].map((seed) => hadamardTransform(gaussian(1, 256), { seed })),
    );
    expect(relativeError(first.data, second.data)).toBeGreaterThan(1);
  });
});

it.skipIf(ON_CUDA)('threads that share a long row give the bits of one thread', async () => {
  const width = 28 * 512;
  const { packed } = randomScalarLayer({
    format: 'dual-grained',
    bits: 4,
    groupSize: 128,
    outputs: 3,
    inputs: width,
  });
  Object.assign(packed.layout, { hadamard: true, hadamardOrder: width });
  const outputsOn = (threads: number) =>
    withEngine({ threads }, async (engine) => {
      const { weights, input } = await loadPackedLayer(
        engine,
        scope,
        packed,
        scope.bytes(residentBytes(packed.layout)),
      );
      const [ports, all] = [[upload(gaussian(2, width)), scope.matrix(2, 3)], slot(0, width)];
      await runOperations(engine, ports, [
        { kind: 'activate', function: 'silu', input: all, factor: all, output: all },
        { kind: 'linear', input: all, ...input, projections: [{ weights, output: slot(1, 3) }] },
      ]);
      return ports[1].read();
    });
  expect(await outputsOn(8)).toEqual(await outputsOn(1));
});
