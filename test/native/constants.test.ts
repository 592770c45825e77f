// TypeScript's copy of the native constants, against what the compiled addon accepts.
import { expect, it } from 'vitest';
import {
  INTEGER_FORMATS,
  type KernelFormat,
  LONGEST_ROW,
  STRIP_ROWS,
} from '../../ts/common/native-constants.js';
import { addon } from '../../ts/native/addon.js';

const floatBytes = (rows: number, columns: number) => addon().weightBytes({ format: 'float', rows, columns });

it('LONGEST_ROW is the longest row', () => {
  expect(floatBytes(1, LONGEST_ROW)).toBeGreaterThan(0);
  expect(() => floatBytes(1, LONGEST_ROW + 1)).toThrow('"columns"');
});

it('weights are padded to STRIP_ROWS', () => {
  expect([floatBytes(1, 1), floatBytes(STRIP_ROWS + 1, 1)]).toEqual([4 * STRIP_ROWS, 8 * STRIP_ROWS]);
});

it.each<KernelFormat>(['float', 'dual-grained', 'integer', 'dual-precision', 'minifloat', 'codebook'])(
  'INTEGER_FORMATS says whether %s weights take integer inputs',
  (format) => {
    const layout = { format, rows: 32, columns: 32, bits: 4, groupSize: 32, mantissaBits: 1 };
    const weights = { ...layout, handle: addon().allocate({ size: addon().weightBytes(layout) }), offset: 0 };
    const [input, output] = [0, 1].map((slot) => ({ slot, offset: 0, width: 32 }));
    const quantizer = { grid: { mantissaBits: 7, largest: 127 } };
    const projections = [{ weights, accumulate: false, output }];
    const plan = () =>
      addon().createPlan({
        slotWidths: Int32Array.of(32, 32),
        ports: 2,
        operations: [{ kind: 'linear', input, quantizer, integerInput: true, projections }],
      });
    if (INTEGER_FORMATS.includes(format)) expect(plan).not.toThrow();
    else expect(plan).toThrow('integer weights for integer inputs');
  },
);
