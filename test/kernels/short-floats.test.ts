import { expect, it } from 'vitest';
import { addon } from '../../ts/native/addon.js';
import { floatLayer, loadFloatMatrix, residentBytes } from '../../ts/runtime/loaded-layer.js';
import { dequantize, linearPlan } from '../../ts/runtime/packed-matrix.js';
import { describeOnEachIsa, INTERPRETED, ON_CUDA, scope, upload } from '../support/engines.js';
import { gaussian, largestGap, relativeError } from '../support/numbers.js';

const [OUTPUTS, INPUTS] = [67, INTERPRETED ? 275 : 1100];

/** A GPU would round them so. */
function inEightBits({ data, shape }) {
  return { data: data.map((value) => Math.round(16 * value) / 16), shape };
}

describeOnEachIsa('weights of 16 bits', (engine) => {
  it.each([
    ['half', 'F16', 0xbfff, 0x7c00],
    ['bfloat16', 'BF16', 0xbfff, 0xffc0],
  ] as const)('%s takes half the memory, and gives the bits of FP32', async (format, dtype, mask, fault) => {
    const bits = Uint16Array.from(
      { length: OUTPUTS * INPUTS },
      (_, at) => (Math.imul(at, 2654435761) >>> 16) & mask,
    );
    const [layout, floats, values] = [
      { format, rows: OUTPUTS, columns: INPUTS },
      scope.copyOf(bits),
      scope.matrix(OUTPUTS, INPUTS),
    ];
    const wideBytes = residentBytes({ outputs: OUTPUTS, inputs: INPUTS });
    expect(2 * addon().weightBytes(layout)).toBe(wideBytes);
    const short = floatLayer(layout, scope.bytes(wideBytes / 2));
    expect([...(await engine.run('loadWeights', { weights: short.weights, floats }))]).toEqual([0]);
    await engine.run('decode', { dtype, input: floats, output: values });
    const wide = await loadFloatMatrix(engine, values, scope.bytes(wideBytes));
    expect(largestGap(dequantize(short).data, values.read())).toBe(0);
    for (const rows of INTERPRETED ? [1, 17] : [1, 7, 37]) {
      const [x, outputs] = [
        upload(ON_CUDA ? inEightBits(gaussian(rows, INPUTS)) : gaussian(rows, INPUTS)),
        [short, wide].map(() => scope.matrix(rows, OUTPUTS)),
      ];
      for (const [at, layer] of [short, wide].entries())
        await engine.run('runPlan', {
          plan: linearPlan(scope, [layer]).handle,
          rows,
          ports: [x, outputs[at]],
        });
      expect(relativeError(outputs[0].read(), outputs[1].read())).toBeLessThanOrEqual(ON_CUDA ? 1e-6 : 0);
    }
    floats.write(Uint16Array.of(fault), 2 * 500);
    expect([...(await engine.run('loadWeights', { weights: short.weights, floats }))]).toEqual([1]);
  });
});
