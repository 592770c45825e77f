// What docs/installing.md says to type under npm 12, which blocks install scripts and git dependencies by default.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, beforeEach, expect, inject, it } from 'vitest';
import { condaEnv, hasMicromamba } from '../../scripts/conda-env.js';
import { tempFolder } from '../support/temp.js';
import { emptyProject, quantizeAndGenerate, tarballWithUnresolvedSymbol } from './projects.js';
import { ROOT, run, shellWith } from './shell.js';

const NPM = join(ROOT, '.cache/npm-12');
let shell: typeof run;

beforeAll(() => {
  if (!hasMicromamba()) return;
  const programs = join(NPM, 'node_modules/.bin');
  if (!existsSync(programs)) run(ROOT, 'npm', 'install', '--prefix', NPM, 'npm@12.2.3');
  shell = shellWith(programs, join(condaEnv('node-24', 'nodejs=24'), 'bin'));
  expect(shell(NPM, 'npm', '--version')).toMatch(/^12\./);
});

beforeEach(({ skip }) => skip(!shell, 'micromamba is needed to fetch a Node that npm 12 runs on'));

it('installs a tarball with no approval', () => {
  const project = emptyProject();
  shell(project, 'npm', 'install', inject('tarball'));
  expect(quantizeAndGenerate(project, shell)).toHaveLength(6);
});

it('compiles after the commands that the error names, where the prebuild cannot load', () => {
  const project = emptyProject();
  shell(project, 'npm', 'install', tarballWithUnresolvedSymbol());
  expect(() => quantizeAndGenerate(project, shell)).toThrow(/npm rebuild lowbit.*npm approve-scripts lowbit/);
  shell(project, 'npm', 'approve-scripts', 'lowbit');
  shell(project, 'npm', 'rebuild', 'lowbit');
  quantizeAndGenerate(project, shell);
});

it('installs from a git URL with --allow-git=root', () => {
  const [project, url] = [emptyProject(), `git+file://${inject('repository')}`];
  expect(() => shell(project, 'npm', 'install', url)).toThrow('EALLOWGIT');
  shell(project, 'npm', 'install', '--allow-git=root', url);
  quantizeAndGenerate(project, shell);
});

it('sets a fresh clone up for npm test and npm start', () => {
  const clone = tempFolder();
  shell(clone, 'git', 'clone', '--quiet', inject('repository'), '.');
  expect(shell(clone, 'npm', 'test', '--', '--no-color', 'test/native/loading')).toMatch(
    /Test Files +1 passed/,
  );
  // `npm start` needs tsx, whose esbuild has an install script.
  expect(shell(clone, 'npx', 'tsx', '-e', 'console.log(6 * 7 as number)')).toContain('42');
});
