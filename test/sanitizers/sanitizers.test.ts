// Builds the addon with GCC's sanitizers, and runs the native tests on it.
import { execFile, execFileSync, spawnSync } from 'node:child_process';
import { mkdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { describe, expect, it } from 'vitest';
import { addon } from '../../ts/native/addon.js';

const ROOT = join(import.meta.dirname, '../..');
const FLAGS = [
  ...'-std=c++20 -O1 -g1 -fPIC -ffp-contract=off -fno-math-errno -fno-sanitize-recover=all -I.'.split(' '),
  ...'-DNAPI_VERSION=8 -DNAPI_CPP_EXCEPTIONS -DNODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS'.split(' '),
  '-Inode_modules/node-addon-api',
  `-I${join(dirname(dirname(process.execPath)), 'include/node')}`,
];
const SOURCES = [
  'cpu/isa/scalar.cc',
  'cpu/unity.cc',
  'lib/core/unity.cc',
  'lib/addon/unity.cc',
  'lib/addon/addon.cc',
  'lib/addon/no_device.cc',
];

const BUILDS = [
  {
    sanitizers: 'address,undefined',
    runtime: 'libasan.so',
    // Node frees nothing at its exit, and a request for too much memory is to be refused, not reported.
    env: { ASAN_OPTIONS: 'detect_leaks=0:allocator_may_return_null=1' },
    tests: [
      'test/kernels',
      'test/quantizers',
      'test/damage',
      'test/train/gradients',
      'test/inference/batching',
    ],
  },
  {
    sanitizers: 'thread',
    runtime: 'libtsan.so',
    env: { TSAN_OPTIONS: 'halt_on_error=1:ignore_noninstrumented_modules=1:allocator_may_return_null=1' },
    tests: ['test/kernels', 'test/quantizers', 'test/train/gradients', 'test/inference/batching'],
  },
];

async function build(sanitizers: string) {
  const folder = join(ROOT, '.cache/sanitizers', sanitizers.replace(',', '-'));
  const release = join(folder, 'build/Release');
  mkdirSync(release, { recursive: true });
  const [program, ...first] = (process.env.CXX ?? 'g++').split(' ');
  const compiler = (...args: string[]) =>
    promisify(execFile)(program, [...first, `-fsanitize=${sanitizers}`, ...args], { cwd: ROOT });
  const compile = async (source: string) => {
    const object = join(release, `${source.replaceAll('/', '-')}.o`);
    await compiler(...FLAGS, '-c', source, '-o', object);
    return object;
  };
  const objects = await Promise.all([
    ...SOURCES.map((source) => compile(source)),
    // Kernels that this processor cannot run are only linked.
    ...['avx2', 'avx512', 'avx512_rows'].map((file) =>
      addon()
        .instructionSets()
        .some((isa) => file.startsWith(isa))
        ? compile(`cpu/isa/${file}.cc`)
        : join(ROOT, `build/Release/obj.target/core/cpu/isa/${file}.o`),
    ),
  ]);
  await compiler('-shared', '-Wl,-z,nodelete', ...objects, '-o', join(release, 'lowbit.node'));
  return folder;
}

describe.each(BUILDS)('under -fsanitize=$sanitizers', ({ sanitizers, runtime, env, tests }) => {
  it('the native tests pass', { timeout: 3_600_000 }, async ({ skip }) => {
    skip(
      process.platform !== 'linux' || process.arch !== 'x64',
      'the build is set up for GCC on Linux and x86',
    );
    const preloaded = [runtime, 'libstdc++.so'].map((name) =>
      String(execFileSync('g++', [`-print-file-name=${name}`])).trim(),
    );
    const own = { ...env, LOWBIT_PREBUILD: await build(sanitizers), LD_PRELOAD: preloaded.join(':') };
    const { status, stdout, stderr } = spawnSync(
      process.execPath,
      ['node_modules/vitest/vitest.mjs', 'run', '--project', 'unit', ...tests],
      {
        cwd: ROOT,
        env: { ...process.env, ...own, TEST_SLOWDOWN: '20' },
        encoding: 'utf8',
      },
    );
    expect(status, stdout + stderr).toBe(0);
    expect(stderr).not.toMatch(/Sanitizer|runtime error/);
  });
});
