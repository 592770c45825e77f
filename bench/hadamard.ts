// What an online Hadamard transform adds to the W4A8 product that follows it.
import { table } from '../dist/cli/reports.js';
import { gaussianMatrix, KernelCase } from '../dist/eval/kernel-cases.js';
import { bytesPastCache } from '../dist/eval/machine-limits.js';
import { median } from '../dist/common/numbers.js';
import type { LayerChanges } from '../dist/index.js';
import { type Engine, withEngine } from '../dist/native/engine.js';
import { withScope } from '../dist/native/memory.js';
import { interleave } from './comparison.js';

const OUTPUTS = 4096;
const TOKENS = [1, 8, 512];
const ORDERS = ['overlapping', 128, 'largest'] as const;

/** The difference of two whole products is lost in their noise, so it is taken on a layer of this many outputs. */
const FEW_OUTPUTS = 128;

function measureWidth(engine: Engine, width: number, rounds: number): Promise<string[][]> {
  return withScope(async (scope) => {
    const weights = await gaussianMatrix(engine, scope, OUTPUTS, width);
    const create = (
      transforms: LayerChanges['transforms'],
      outputs: number,
      bytes: number,
    ): Promise<KernelCase> =>
      KernelCase.create(
        engine,
        scope,
        { name: '', recipe: { transforms }, arithmetic: 'int8' },
        weights.rowRange(0, outputs),
        bytes,
      );
    const whole = await create({ hadamard: false }, OUTPUTS, bytesPastCache());
    const narrow = [await create({ hadamard: false }, FEW_OUTPUTS, 1)];
    for (const hadamardOrder of ORDERS) narrow.push(await create({ hadamardOrder }, FEW_OUTPUTS, 1));

    const added: number[][] = [];
    for (const tokens of TOKENS) {
      const [input, output] = [
        await gaussianMatrix(engine, scope, tokens, width),
        scope.spreadMatrix(tokens, OUTPUTS),
      ];
      const count = tokens > 8 ? 2 : 100;
      const timers = [
        () => whole.time(input, output, count),
        ...narrow.map((kernel) => () => kernel.time(input, output.columnRange(0, FEW_OUTPUTS), 4 * count)),
      ];
      const [product, plain, ...rotated] = (await interleave(rounds, timers)).map(median);
      added.push(rotated.map((seconds) => (seconds - plain!) / product!));
    }
    return ORDERS.map((order, index) => [
      String(order),
      String(width),
      ...added.map((parts) => `${(100 * parts[index]!).toFixed(1)}%`),
    ]);
  });
}

export function measureHadamard(threads: number, rounds: number): Promise<string> {
  return withEngine({ threads }, async (engine) => {
    const rows = [['order', 'width', ...TOKENS.map((tokens) => `${tokens} tokens`)]];
    for (const width of [4096, 11_008]) rows.push(...(await measureWidth(engine, width, rounds)));
    return `The time that a Hadamard transform adds to a W4A8 product of ${OUTPUTS} outputs\n${table(rows)}`;
  });
}
