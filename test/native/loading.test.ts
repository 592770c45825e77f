// Which addon is loaded, in a copy of the package whose builds are told apart by their paths.
import { spawnSync } from 'node:child_process';
import { cpSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { tempFolder } from '../support/temp.js';
import { DAMAGES } from './damaged-addons.js';

const ROOT = join(import.meta.dirname, '../..');
const [GYP, CMAKE, OTHER] = ['build', 'out', 'other/build'].map((folder) => `${folder}/Release/lowbit.node`);
const [PLAIN, GLIBC, MUSL] = ['', '.glibc', '.musl'].map(
  (tag) => `prebuilds/${process.platform}-${process.arch}/lowbit${tag}.node`,
);

const PROGRAM = `
  try {
    (await import('./dist/native/addon.js')).addon();
    console.log(process.report.getReport().sharedObjects.filter((path) => path.endsWith('.node')).join());
  } catch (error) {
    console.log(error.code, error.message);
  }`;

function packageWith(...builds: string[]) {
  const root = tempFolder();
  for (const name of ['package.json', 'scripts/check-addon.cjs', 'dist/native', 'dist/common'])
    cpSync(join(ROOT, name), join(root, name), { recursive: true });
  symlinkSync(join(ROOT, 'node_modules'), join(root, 'node_modules'));
  mkdirSync(join(root, 'out'));
  for (const build of builds) cpSync(join(ROOT, GYP), join(root, build));
  return root;
}

function node(cwd: string, args: string[], settings = {}) {
  const env = { ...process.env, LOWBIT_PREBUILD: '', LIBC: 'glibc', ...settings };
  return spawnSync(process.execPath, args, { cwd, env, encoding: 'utf8' });
}

const load = (root: string, settings = {}) =>
  node(root, ['--input-type=module', '-e', PROGRAM], settings).stdout.trim();
const passesInstallCheck = (root: string) =>
  node(root, ['node_modules/node-gyp-build/build-test.js']).status === 0;

it.each([
  { name: "CMake's before node-gyp's", builds: [GYP, CMAKE], loaded: CMAKE },
  { name: "node-gyp's if out/ is empty", builds: [GYP], loaded: GYP },
  { name: "LOWBIT_PREBUILD's before both", builds: [GYP, CMAKE, OTHER], prebuild: 'other', loaded: OTHER },
  { name: 'a prebuild without a tag', builds: [PLAIN], loaded: PLAIN },
  { name: 'the prebuild for glibc', builds: [GLIBC, MUSL], loaded: GLIBC },
  { name: 'the prebuild for musl', builds: [GLIBC, MUSL], LIBC: 'musl', loaded: MUSL },
])('loads $name', ({ builds, prebuild, LIBC = 'glibc', loaded }) => {
  const root = packageWith(...builds);
  const path = load(root, { LIBC, LOWBIT_PREBUILD: prebuild ? join(root, prebuild) : '' });
  expect(path.split(basename(root))[1]).toBe(`/${loaded}`);
});

it('says what to do where no prebuild fits', () => {
  expect(load(packageWith(MUSL))).toMatch(/^ADDON_UNAVAILABLE .*libc=glibc[^]*npm rebuild lowbit/);
});

describe('a damaged prebuild', () => {
  const hasGlibc = 'glibcVersionRuntime' in (process.report.getReport() as { header: object }).header;

  it.for([
    { damage: 'unresolvedSymbol', cause: /undefined symbol: madvis_/ },
    { damage: 'newerGlibc', cause: /GLIBC_9[^]*newer system libraries/ },
    { damage: 'otherLibc', cause: /libc\.so\.0[^]*LIBC=musl/ },
    { damage: 'cutShort', cause: /lowbit\.glibc\.node is cut short/ },
    { damage: 'empty', cause: /file too short/ },
  ])('is explained, and gives way to a build from source: $damage', ({ damage, cause }, { skip }) => {
    skip(!hasGlibc, "the causes are in glibc's words");
    const root = packageWith(GLIBC);
    expect(passesInstallCheck(root)).toBe(true);
    writeFileSync(join(root, GLIBC), DAMAGES[damage](readFileSync(join(ROOT, GYP))));
    expect(passesInstallCheck(root)).toBe(false);
    const message = load(root);
    expect(message).toMatch(/^ADDON_UNAVAILABLE [^]*npm rebuild lowbit/);
    expect(message).toMatch(cause);

    cpSync(join(ROOT, GYP), join(root, GYP));
    expect(load(root)).toBe(join(root, GYP));
  });
});
