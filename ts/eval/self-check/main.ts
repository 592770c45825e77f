// Prints which families of CUDA kernels give the CPU's results, as JSON. ts/native/cuda-status.ts runs it.
import { LowbitError, messageOf } from '../../common/errors.js';
import type { SelfCheck } from '../../native/addon.js';
import { skipSelfCheck } from '../../native/cuda-status.js';
import { Engine } from '../../native/engine.js';
import { withScope } from '../../native/memory.js';
import { OPERATIONS } from './operations.js';
import { PRODUCTS } from './products.js';
import type { Trial } from './trial.js';

function relativeError(actual: readonly number[], expected: readonly number[]): number {
  const noise = Math.hypot(...expected.map((value, at) => actual[at]! - value));
  return noise / Math.hypot(...expected);
}

async function agrees({ tolerance, prepare }: Trial, cpu: Engine, gpu: Engine): Promise<boolean> {
  return withScope(async (scope) => {
    const run = await prepare(cpu, scope);
    const [actual, expected] = [await run(gpu), await run(cpu)];
    return expected.every((own, at) => relativeError([...actual[at]!], [...own]) <= tolerance);
  });
}

skipSelfCheck();
const check: SelfCheck = { passed: [], failed: [], seconds: 0 };
try {
  const [cpu, gpu] = [new Engine({ threads: 1, device: 'cpu' }), new Engine({ threads: 1, device: 'cuda' })];
  for (const [family, trial] of Object.entries({ ...PRODUCTS, ...OPERATIONS })) {
    const passes = await agrees(trial, cpu, gpu).catch((error: unknown) => {
      // Wrong numbers on the way can end in this.
      if (error instanceof LowbitError && error.code === 'NOT_FINITE') return false;
      throw new Error(`${family}: ${messageOf(error)}`);
    });
    (passes ? check.passed : check.failed).push(family);
  }
  console.log(JSON.stringify({ ...check, seconds: process.uptime() }));
} catch (error) {
  console.error(messageOf(error));
  process.exitCode = 1;
}
