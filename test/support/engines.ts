import { afterAll, afterEach, beforeEach, describe, vi } from 'vitest';
import { addon, type KernelSet } from '../../ts/native/addon.js';
import { Engine } from '../../ts/native/engine.js';
import { Scope } from '../../ts/native/memory.js';

const IS_X86 = process.arch === 'x64';
const lacksVnni = addon().instructionSets().at(-1) === 'avx512bw';
const BUILT: KernelSet[] = IS_X86
  ? ['scalar', 'avx2', lacksVnni ? 'avx512bw' : 'avx512']
  : ['scalar', 'neon'];

/** With those that differ from another only in their integer products. */
export const WITH_EXTENSIONS: KernelSet[] = IS_X86
  ? ['scalar', 'avx2', 'avxvnni', 'avx512bw', 'avx512', 'amx']
  : [...BUILT, 'i8mm'];

/** Native memory that lasts for one test. */
export const scope = new Scope();
afterEach(() => scope.release());

export function upload({ data, shape: [rows, columns] }) {
  return scope.matrix(rows, columns).write(data instanceof Float32Array ? data : new Float32Array(data));
}

export const ON_CUDA = !!process.env.TEST_CUDA;
export const INTERPRETED = process.env.TEST_CUDA === 'interpreter';

/** A GPU rounds both operands to BF16, unless the layer's rows are one exact sum of integers. */
export function inBfloats({ weights, input }) {
  const isOneSum =
    ['dual-grained', 'trellis'].includes(weights.format) || weights.groupSize >= weights.columns;
  return ON_CUDA && !(input.integerInput && isOneSum);
}

/** The most that this moves a product of two numbers, as a part of it. */
export const BFLOAT_PRODUCT = 2 ** -7 + 2 ** -16;

/** How many of a property's seeded cases to run. The interpreter is thousands of times slower than a GPU. */
export function draws(count: number) {
  return INTERPRETED ? Math.ceil(count / 3) : count;
}

/**
 * Runs the tests once for each instruction set, on `engine` and through `LOWBIT_ISA`. In the CUDA projects they run
 * once, on the device, which `auto` then chooses too.
 */
export function describeOnEachIsa(name: string, tests: (engine: Engine) => void, sets = BUILT) {
  describe.each(ON_CUDA ? ['cuda' as const] : sets)(`${name} on %s`, (isa) => {
    const supported = isa === 'cuda' || addon().instructionSets().includes(isa);
    const engine =
      isa === 'cuda'
        ? new Engine({ threads: 1, device: 'cuda' })
        : new Engine({ threads: 3, device: 'cpu' }, supported ? isa : 'scalar');
    beforeEach((context) => {
      context.skip(!supported, `this processor has no ${isa}`);
      vi.stubEnv('LOWBIT_ISA', engine.instructionSet);
      return () => vi.unstubAllEnvs();
    });
    afterAll(() => engine.close());
    tests(engine);
  });
}

/** Runs operations on the given matrices, which become slots 0, 1, ... */
export function runOperations(engine: Engine, ports, operations, step = {}) {
  const slotWidths = Int32Array.from(ports, (port: any) => port.columns);
  const plan = addon().createPlan({ slotWidths, ports: ports.length, operations });
  const cache = scope.bytes(plan.pageBytes * 256);
  return engine.run('runPlan', {
    plan: scope.adopt(plan.handle),
    rows: ports[0].rows,
    ports,
    cache,
    ...step,
  });
}

export function slot(index: number, width: number) {
  return { slot: index, offset: 0, width };
}
