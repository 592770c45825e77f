import { execFileSync } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { tempFolder } from '../support/temp.js';

const ROOT = join(import.meta.dirname, '../..');

it('packs a CUDA build in place of the earlier prebuilds, and offers it to glibc alone', () => {
  const cwd = tempFolder();
  const node = (LIBC: string, program: string, path: string) =>
    execFileSync(process.execPath, ['-e', program, join(ROOT, path)], {
      cwd,
      env: { ...process.env, LIBC },
      encoding: 'utf8',
      stdio: 'pipe',
    });
  for (const folder of ['linux-x64', 'linux-arm64']) {
    mkdirSync(join(cwd, 'prebuilds', folder), { recursive: true });
    writeFileSync(join(cwd, 'prebuilds', folder, 'lowbit.glibc.node'), 'earlier');
  }
  writeFileSync(join(cwd, 'addon'), 'with CUDA');
  node('', "require(process.argv[1]).prebuildFrom('addon', true)", 'scripts/prebuilds.js');

  const chosenFor = (libc: string) =>
    node(libc, "process.stdout.write(require(process.argv[1]).resolve('.'))", 'node_modules/node-gyp-build');
  expect(readFileSync(chosenFor('glibc'), 'utf8')).toBe('with CUDA');
  expect(() => chosenFor('musl')).toThrow('No native build was found');
  expect(readdirSync(join(cwd, 'prebuilds'))).toHaveLength(1);
});
