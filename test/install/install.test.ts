import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { tinyModel } from '../support/models.js';
import { tempFolder } from '../support/temp.js';

const ROOT = join(import.meta.dirname, '../..');

// The npm that runs these tests would otherwise pass its own project's settings down.
const env = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^npm_(package|lifecycle|command|config_local)/.test(name)),
);

function run(cwd: string, command: string, ...args: string[]) {
  return execFileSync(command, args, {
    cwd,
    env: { JOBS: 'max', npm_config_nodedir: dirname(dirname(process.execPath)), ...env },
    encoding: 'utf8',
    stdio: 'pipe',
    maxBuffer: 2 ** 26,
  });
}

const PROGRAM = `
import { loadModel, type GeneratedToken } from 'lowbit';
const model = await loadModel('packed');
const pieces: GeneratedToken[] = [];
for await (const piece of model.generate('Hi', { maxTokens: 6, ignoreEos: true })) pieces.push(piece);
console.log(JSON.stringify(pieces.map((piece) => piece.token)));
`;

function installAndUse(...installArguments: string[]) {
  const project = tempFolder();
  writeFileSync(join(project, 'package.json'), '{ "type": "module" }');
  run(project, 'npm', 'install', ...installArguments);
  const lowbit = (...args: string[]) =>
    JSON.parse(run(project, join(project, 'node_modules/.bin/lowbit'), ...args, '--json'));
  expect(
    lowbit('quantize', tinyModel('llama'), '-o', 'packed', '--samples', '4').blockBitsPerWeight,
  ).toBeLessThan(5);
  const { tokens } = lowbit('generate', 'packed', '--prompt', 'Hi', '--max-tokens', '6', '--ignore-eos');
  expect(tokens).toHaveLength(6);

  writeFileSync(join(project, 'program.ts'), PROGRAM);
  const types = ['--types', 'node', '--typeRoots', join(ROOT, 'node_modules/@types')];
  run(
    project,
    join(ROOT, 'node_modules/.bin/tsc'),
    '--strict',
    '--module',
    'nodenext',
    '--target',
    'es2022',
    ...types,
    'program.ts',
  );
  expect(JSON.parse(run(project, process.execPath, 'program.js'))).toEqual(tokens);
  return join(project, 'node_modules/lowbit');
}

describe('installed in an empty folder', () => {
  const repository = tempFolder();
  let tarball: string;

  beforeAll(() => {
    const files = run(ROOT, 'git', 'ls-files', '--cached', '--others', '--exclude-standard')
      .trim()
      .split('\n');
    for (const file of files)
      if (existsSync(join(ROOT, file))) cpSync(join(ROOT, file), join(repository, file));
    run(repository, 'git', 'init', '--quiet');
    run(repository, 'git', 'add', '.');
    run(
      repository,
      'git',
      '-c',
      'user.name=test',
      '-c',
      'user.email=test@example.invalid',
      'commit',
      '--quiet',
      '-m',
      'Snapshot',
    );
    run(repository, 'npm', 'pack');
    tarball = join(
      repository,
      readdirSync(repository).find((name) => name.endsWith('.tgz'))!,
    );
  });

  it('quantizes and generates from a tarball, with scripts disabled', () => {
    const installed = installAndUse('--ignore-scripts', tarball);
    expect(['prebuilds', 'build'].map((name) => existsSync(join(installed, name)))).toEqual([true, false]);
  });

  it('compiles from source where prebuilds/ holds only its README', () => {
    const folder = tempFolder();
    run(folder, 'tar', 'xf', tarball);
    rmSync(join(folder, `package/prebuilds/${process.platform}-${process.arch}`), { recursive: true });
    run(folder, 'tar', 'czf', 'source.tgz', 'package');
    const installed = installAndUse(join(folder, 'source.tgz'));
    expect(readdirSync(join(installed, 'prebuilds'))).toEqual(['README.md']);
    expect(existsSync(join(installed, 'build/Release/lowbit.node'))).toBe(true);
  });

  it('quantizes and generates from a git URL', () => {
    expect(existsSync(join(installAndUse(`git+file://${repository}`), 'dist/index.d.ts'))).toBe(true);
  });
});
