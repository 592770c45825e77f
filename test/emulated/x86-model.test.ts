// The later x86 kernels on a model of their instructions. That checks their tiles and layouts, but not the compiled code.
import { execFileSync } from 'node:child_process';
import { beforeAll, beforeEach, describe, expect, it } from 'vitest';
import { addon } from '../../ts/native/addon.js';
import { buildAddon, CAN_BUILD, runUnitTests } from '../support/addon-builds.js';
import { checkResults, runWorkload } from './results.js';

const MODEL = 'test/emulated/x86-model';
const MODELLED = ['avxvnni', 'avx512bw', 'avx512', 'amx'] as const;

describe('on a model of the instructions', () => {
  const canRun = CAN_BUILD && addon().instructionSets().includes('avx2');
  let env: object;

  beforeAll(async () => {
    const flags = [`-I${MODEL}`, '-Wno-psabi', '-Wl,--allow-multiple-definition'];
    const isModelled = (source: string) => MODELLED.some((name) => source.includes(name));
    if (canRun)
      env = { LOWBIT_PREBUILD: await buildAddon('x86-model', flags, isModelled, [`${MODEL}/dispatch`]) };
  });
  beforeEach(({ skip }) => skip(!canRun, 'this is no x86 with AVX2 under Linux'));

  it('the self-check passes them all, and drops kernels with one wrong sum', () => {
    const report = execFileSync(process.execPath, ['dist/cli/main.js', 'doctor', '--json'], {
      env: { ...process.env, ...env },
    });
    expect(JSON.parse(String(report)).supportedKernels).toEqual(['scalar', 'avx2', ...MODELLED]);
  });

  it.for(MODELLED)('the tests of %s pass', (name, { skip }) => {
    skip(addon().instructionSets().includes(name), 'this processor runs them itself');
    const files =
      name === 'avx512'
        ? ['test/kernels', 'test/quantizers']
        : ['test/kernels/linear', 'test/kernels/blocks', 'test/kernels/coarse'];
    if (name === 'avx512bw') files.push('test/kernels/attention');
    const { status, stdout, stderr } = runUnitTests([...files, '-t', `on ${name}\\b`], env);
    expect(status, stdout + stderr).toBe(0);
    expect(stdout).toMatch(/Tests .*\d+ passed/);
  });

  it("whole models give this processor's results", async () => {
    const [results, native] = await Promise.all([
      runWorkload([process.execPath], env),
      runWorkload([process.execPath]),
    ]);
    expect(results.kernels).toBe('amx');
    checkResults(results, native, expect);
  });
});
