// GGUF's block types, written a second time from docs/file-format.md.
import { expect, it } from 'vitest';
import { allocateLayer } from '../../ts/formats/packed-layer.js';
import { Random } from '../../ts/common/random.js';
import { dequantize, linearPlan } from '../../ts/runtime/packed-matrix.js';
import { loadPackedLayer, residentBytes } from '../../ts/runtime/parameters.js';
import { describeOnEachIsa, INTERPRETED, scope, upload } from '../support/engines.js';
import { expectFailure } from '../support/failure.js';
import { gaussian, largestGap, plainProduct, relativeError } from '../support/numbers.js';
import { bfloats, bitRows } from '../support/stored-weights.js';

const TYPES = {
  q4_0: { bits: 4, groupSize: 32, zero: 8, inputs: 172 },
  q8_0: { bits: 8, groupSize: 32, zero: 128, inputs: 75 },
  q4_k: { bits: 4, groupSize: 32, zero: 0, inputs: 768, countBits: 6 },
  q6_k: { bits: 6, groupSize: 16, zero: 32, inputs: 512, countBits: 8 },
};
const OUTPUTS = 67;

function randomLayer(format: string) {
  const { bits, groupSize, zero, inputs, countBits } = TYPES[format];
  const layout: any = { format, bits, groupSize, outputs: OUTPUTS, inputs, activations: 'float' };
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

describeOnEachIsa("GGUF's blocks", (engine) => {
  const load = (packed) => loadPackedLayer(engine, scope, packed, scope.bytes(residentBytes(packed.layout)));

  it.each(Object.keys(TYPES))('%s equals the plain product', async (format) => {
    const { packed, weights } = randomLayer(format);
    const layer = await load(packed);
    expect(largestGap(dequantize(layer).data, weights.data)).toBe(0);
    for (const rows of INTERPRETED ? [1] : [1, 7, 53]) {
      const [x, y] = [gaussian(rows, weights.shape[1]), scope.matrix(rows, OUTPUTS)];
      await engine.run('runPlan', { plan: linearPlan(scope, [layer]).handle, rows, ports: [upload(x), y] });
      expect(relativeError(y.read(), plainProduct(x, weights))).toBeLessThan(1e-5);
    }
  });

  it('refuses a unit whose multiples the kernels cannot hold', async () => {
    const { packed } = randomLayer('q6_k');
    packed.parts.step_units.write(bfloats([255]));
    await expectFailure(load(packed), 'INVALID_CHECKPOINT', 'bfloat16');
  });
});
