// AVX-512's kernels on a model of their instructions. That checks their tiles and layouts, but not the compiled code.
import { beforeAll, describe, expect, it } from 'vitest';
import { addon } from '../../ts/native/addon.js';
import { buildAddon, CAN_BUILD, runUnitTests } from '../support/addon-builds.js';
import { checkResults, runWorkload } from './results.js';

const MODEL = 'test/emulated/avx512-model';

describe('on a model of AVX-512', () => {
  let env: object;

  beforeAll(async () => {
    if (!CAN_BUILD || addon().instructionSets().includes('avx512')) return;
    const flags = [`-I${MODEL}`, '-Wno-psabi', '-Wl,--allow-multiple-definition'];
    const isModelled = (source: string) => source.includes('avx512');
    env = { LOWBIT_PREBUILD: await buildAddon('avx512-model', flags, isModelled, [`${MODEL}/dispatch`]) };
  });

  const UNNEEDED = 'this processor has AVX-512, or is no x86 under Linux';

  it('the tests of each instruction set pass', ({ skip }) => {
    skip(!env, UNNEEDED);
    const { status, stdout, stderr } = runUnitTests(
      ['test/kernels', 'test/quantizers', '-t', 'on avx512'],
      env,
    );
    expect(status, stdout + stderr).toBe(0);
    expect(stdout).toMatch(/Tests .*\d+ passed/);
  });

  it("whole models give this processor's results", async ({ skip }) => {
    skip(!env, UNNEEDED);
    const [results, native] = await Promise.all([
      runWorkload([process.execPath], env),
      runWorkload([process.execPath]),
    ]);
    expect(results.isa).toBe('avx512');
    checkResults(results, native, expect);
  });
});
