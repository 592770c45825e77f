// ARM's integer products under qemu, without Node: quick enough for CI. processors.test.ts runs whole models.
import { execFile, execFileSync, spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, it } from 'vitest';
import { tempFolder } from '../support/temp.js';

const COMPILER = 'aarch64-linux-gnu-g++';
const SOURCES = [
  'cpu/isa/neon',
  'cpu/isa/scalar',
  'cpu/isa/i8mm',
  'cpu/unity',
  'lib/core/unity',
  'test/emulated/list-kernels',
];

it("NEON and i8mm give the scalar code's products", { timeout: 2_400_000 }, async ({ skip }) => {
  skip(
    ![COMPILER, 'qemu-aarch64'].every((name) => spawnSync(name, ['--version']).status === 0),
    `${COMPILER} or qemu-user is not installed`,
  );
  const folder = tempFolder();
  const compile = (...args: string[]) =>
    promisify(execFile)(COMPILER, args, { cwd: join(import.meta.dirname, '../..') });
  const objects = SOURCES.map((_, index) => join(folder, `${index}.o`));
  await Promise.all(
    SOURCES.map((source, index) =>
      compile('-std=c++20', '-Og', '-ffp-contract=off', '-I.', '-c', `${source}.cc`, '-o', objects[index]),
    ),
  );
  await compile('-static', ...objects, '-o', join(folder, 'list'));
  const kernelsOf = (cpu: string) =>
    String(execFileSync('qemu-aarch64', ['-cpu', cpu, join(folder, 'list')])).trim();
  expect(['cortex-a72', 'neoverse-n1', 'max'].map(kernelsOf)).toEqual([
    'scalar',
    'scalar neon',
    'scalar neon i8mm',
  ]);
});
