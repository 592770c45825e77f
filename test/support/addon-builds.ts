// Other builds of the addon, with GCC on Linux, and the unit tests on them.
import { execFile, spawnSync } from 'node:child_process';
import { mkdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';

const ROOT = join(import.meta.dirname, '../..');
const FLAGS = [
  ...'-std=c++20 -O1 -fPIC -ffp-contract=off -fno-math-errno -I.'.split(' '),
  ...'-DNAPI_VERSION=8 -DNAPI_CPP_EXCEPTIONS -DNODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS'.split(' '),
  '-Inode_modules/node-addon-api',
  `-I${join(dirname(dirname(process.execPath)), 'include/node')}`,
];
const SOURCES = {
  lowbit: ['lib/addon/addon', 'lib/addon/no_device'],
  core: [
    ...['cpu', 'lib/core', 'lib/addon'].map((folder) => `${folder}/unity`),
    ...['scalar', 'avx2', 'avx512', 'avx512_rows', 'avx512bw', 'avxvnni', 'amx'].map(
      (isa) => `cpu/isa/${isa}`,
    ),
  ],
};

export const CAN_BUILD = process.platform === 'linux' && process.arch === 'x64';

/**
 * Compiles `first`, and those of the addon's sources that `compiles` picks. The other objects are the usual build's.
 * Returns a folder for LOWBIT_PREBUILD.
 */
export async function buildAddon(
  name: string,
  flags: string[],
  compiles: (source: string) => boolean,
  first: string[] = [],
  ownFlags: (source: string) => string[] = () => [],
) {
  const folder = join(ROOT, '.cache/addons', name);
  const release = join(folder, 'build/Release');
  mkdirSync(release, { recursive: true });
  const [program, ...launch] = (process.env.CXX ?? 'g++').split(' ');
  const compiler = (...args: string[]) =>
    promisify(execFile)(program, [...launch, ...flags, ...args], { cwd: ROOT });
  const compile = async (source: string) => {
    const object = join(release, `${source.replaceAll('/', '-')}.o`);
    await compiler(...FLAGS, ...ownFlags(source), '-c', `${source}.cc`, '-o', object);
    return object;
  };
  const objects = await Promise.all([
    ...first.map(compile),
    ...Object.entries(SOURCES).flatMap(([target, sources]) =>
      sources.map((source) =>
        compiles(source) ? compile(source) : `build/Release/obj.target/${target}/${source}.o`,
      ),
    ),
  ]);
  await compiler('-shared', '-Wl,-z,nodelete', ...objects, '-o', join(release, 'lowbit.node'));
  return folder;
}

export function runUnitTests(args: string[], env: object) {
  return spawnSync(
    process.execPath,
    ['node_modules/vitest/vitest.mjs', 'run', '--project', 'unit', ...args],
    {
      cwd: ROOT,
      env: { ...process.env, ...env, TEST_SLOWDOWN: '20' },
      encoding: 'utf8',
    },
  );
}
