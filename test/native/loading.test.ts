// Which addon is loaded, in a copy of the package whose builds are told apart by their paths.
import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, symlinkSync } from 'node:fs';
import { basename, join } from 'node:path';
import { expect, it } from 'vitest';
import { tempFolder } from '../support/temp.js';

const ROOT = join(import.meta.dirname, '../..');
const [GYP, CMAKE, OTHER] = ['build', 'out', 'other/build'].map((folder) => `${folder}/Release/lowbit.node`);

const PROGRAM = `
  import { createRequire } from 'node:module';
  (await import('./dist/native/addon.js')).addon();
  console.log(Object.keys(createRequire(import.meta.url).cache).filter((path) => path.endsWith('.node')).join());`;

it.each([
  { name: "CMake's before node-gyp's", builds: [GYP, CMAKE], loaded: CMAKE },
  { name: "node-gyp's if out/ is empty", builds: [GYP], loaded: GYP },
  { name: "LOWBIT_PREBUILD's before both", builds: [GYP, CMAKE, OTHER], prebuild: 'other', loaded: OTHER },
])('loads $name', ({ builds, prebuild, loaded }) => {
  const root = tempFolder();
  for (const name of ['package.json', 'dist/native', 'dist/common'])
    cpSync(join(ROOT, name), join(root, name), { recursive: true });
  symlinkSync(join(ROOT, 'node_modules'), join(root, 'node_modules'));
  mkdirSync(join(root, 'out'));
  for (const build of builds) cpSync(join(ROOT, GYP), join(root, build));
  const env = { ...process.env, LOWBIT_PREBUILD: prebuild ? join(root, prebuild) : '' };
  const path = execFileSync(process.execPath, ['--input-type=module', '-e', PROGRAM], {
    cwd: root,
    env,
    encoding: 'utf8',
  });
  expect(path.trim().split(basename(root))[1]).toBe(`/${loaded}`);
});
