import { existsSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, inject, it } from 'vitest';
import {
  changedTarball,
  emptyProject,
  HOST_PREBUILDS,
  quantizeAndGenerate,
  tarballWithUnresolvedSymbol,
} from './projects.js';
import { run } from './shell.js';

function installAndUse(...installArguments: string[]) {
  const project = emptyProject();
  run(project, 'npm', 'install', ...installArguments);
  quantizeAndGenerate(project);
  return join(project, 'node_modules/lowbit');
}

const wasCompiled = (installed: string) => existsSync(join(installed, 'build/Release/lowbit.node'));

/** npm 12 blocks both by default, which npm-12.test.ts covers. */
const ALLOWING =
  Number.parseInt(run('.', 'npm', '--version')) >= 12
    ? ['--dangerously-allow-all-scripts', '--allow-git=root']
    : [];

describe('installed in an empty folder', () => {
  it('quantizes and generates from a tarball, without compiling', () => {
    expect(wasCompiled(installAndUse(...ALLOWING, inject('tarball')))).toBe(false);
  });

  it('compiles from source where there is no prebuild', () => {
    const tarball = changedTarball((root) => rmSync(join(root, HOST_PREBUILDS), { recursive: true }));
    expect(wasCompiled(installAndUse(...ALLOWING, tarball))).toBe(true);
  });

  it('compiles from source where the prebuild has an unresolved symbol', () => {
    expect(wasCompiled(installAndUse(...ALLOWING, tarballWithUnresolvedSymbol()))).toBe(true);
  });

  it("installs from a git URL, with this machine's compiler alone", () => {
    const installed = installAndUse(...ALLOWING, `git+file://${inject('repository')}`);
    expect(existsSync(join(installed, 'dist/index.d.ts'))).toBe(true);
    expect(readdirSync(join(installed, HOST_PREBUILDS))).toEqual(['lowbit.node']);
    expect(wasCompiled(installed)).toBe(false);
  });
});
