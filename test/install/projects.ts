// A user's project, and the tarballs that it may be given.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, inject } from 'vitest';
import { DAMAGES } from '../native/damaged-addons.js';
import { tinyModel } from '../support/models.js';
import { tempFolder } from '../support/temp.js';
import { run } from './shell.js';

export const HOST_PREBUILDS = `prebuilds/${process.platform}-${process.arch}`;

export function emptyProject() {
  const project = tempFolder();
  writeFileSync(join(project, 'package.json'), '{}');
  return project;
}

/** Returns the package's folder. */
export function unpack() {
  const folder = tempFolder();
  run(folder, 'tar', 'xf', inject('tarball'));
  return join(folder, 'package');
}

export function changedTarball(change: (root: string) => void) {
  const root = unpack();
  change(root);
  run(join(root, '..'), 'tar', 'czf', 'changed.tgz', 'package');
  return join(root, '../changed.tgz');
}

export const tarballWithUnresolvedSymbol = () =>
  changedTarball((root) => {
    for (const name of readdirSync(join(root, HOST_PREBUILDS))) {
      const path = join(root, HOST_PREBUILDS, name);
      writeFileSync(path, DAMAGES.unresolvedSymbol(readFileSync(path)));
    }
  });

/** Leaves a model in the folder `packed`. Returns the six tokens that follow "Hi". */
export function quantizeAndGenerate(project: string, shell = run): number[] {
  const lowbit = (...args: string[]) =>
    JSON.parse(shell(project, join(project, 'node_modules/.bin/lowbit'), ...args, '--json'));
  // Rows this short add over a bit to each 4-bit code.
  expect(
    lowbit('quantize', tinyModel('llama'), '-o', 'packed', '--samples', '4').blockBitsPerWeight,
  ).toBeLessThan(5.5);
  const { tokens } = lowbit('generate', 'packed', '--prompt', 'Hi', '--max-tokens', '6', '--ignore-eos');
  expect(tokens).toHaveLength(6);
  return tokens;
}
