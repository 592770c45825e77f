// Builds the addon with GCC's sanitizers, and runs the native tests on it.
import { execFileSync } from 'node:child_process';
import { basename } from 'node:path';
import { describe, expect, it } from 'vitest';
import { addon } from '../../ts/native/addon.js';
import { buildAddon, CAN_BUILD, runUnitTests } from '../support/addon-builds.js';

const BUILDS = [
  {
    sanitizers: 'address,undefined',
    runtime: 'libasan.so',
    compiles: canRun,
    // Node frees nothing at its exit, and a request for too much memory is to be refused, not reported.
    env: { ASAN_OPTIONS: 'detect_leaks=0:allocator_may_return_null=1' },
    tests: [
      'test/kernels',
      'test/quantizers',
      'test/damage',
      'test/train/gradients',
      'test/inference/batching',
      'test/inference/prefix-cache',
      'test/runtime/page-pool',
      'test/vision/models',
    ],
  },
  {
    sanitizers: 'thread',
    runtime: 'libtsan.so',
    // Tasks cover the same outputs on any instruction set.
    compiles: (source: string) => !isVectorised(source),
    env: { TSAN_OPTIONS: 'halt_on_error=1:ignore_noninstrumented_modules=1:allocator_may_return_null=1' },
    tests: [
      'test/kernels',
      'test/quantizers',
      'test/train/gradients',
      'test/inference/batching',
      'test/vision/models',
    ],
  },
];

const isVectorised = (source: string) => source.startsWith('cpu/isa/') && !source.endsWith('scalar');

/** Checks of arithmetic make the unrolled kernels take ten minutes each to compile. The scalar ones share their source. */
const ownFlags = (source: string) => (isVectorised(source) ? ['-fno-sanitize=undefined'] : []);

/** Kernels that this processor cannot run are only linked. */
function canRun(source: string) {
  return (
    !source.startsWith('cpu/isa/') ||
    addon()
      .instructionSets()
      .some((isa) => basename(source).startsWith(isa))
  );
}

describe.each(BUILDS)('under -fsanitize=$sanitizers', ({ sanitizers, runtime, compiles, env, tests }) => {
  it('the native tests pass', { timeout: 3_600_000 }, async ({ skip }) => {
    skip(!CAN_BUILD, 'the build is set up for GCC on Linux and x86');
    const preloaded = [runtime, 'libstdc++.so'].map((name) =>
      String(execFileSync('g++', [`-print-file-name=${name}`])).trim(),
    );
    const flags = ['-g1', `-fsanitize=${sanitizers}`, '-fno-sanitize-recover=all'];
    const { status, stdout, stderr } = runUnitTests(tests, {
      ...env,
      LOWBIT_PREBUILD: await buildAddon(sanitizers.replace(',', '-'), flags, compiles, [], ownFlags),
      LD_PRELOAD: preloaded.join(':'),
    });
    expect(status, stdout + stderr).toBe(0);
    expect(stderr).not.toMatch(/Sanitizer|runtime error/);
  });
});
