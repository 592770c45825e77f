// Commits the working tree to a new repository and packs that, once for all the install tests.
import { cpSync, existsSync, mkdirSync, mkdtempSync, readdirSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { TestProject } from 'vitest/node';
import { ROOT, run } from './shell.js';

declare module 'vitest' {
  interface ProvidedContext {
    repository: string;
    tarball: string;
  }
}

export default function pack({ provide }: TestProject) {
  const repository = mkdtempSync(join(tmpdir(), 'lowbit-pack-'));
  const git = (...args: string[]) => run(repository, 'git', ...args);
  for (const file of run(ROOT, 'git', 'ls-files', '--cached', '--others', '--exclude-standard')
    .trim()
    .split('\n'))
    if (existsSync(join(ROOT, file))) cpSync(join(ROOT, file), join(repository, file));
  git('init', '--quiet');
  git('add', '.');
  git('-c', 'user.name=test', '-c', 'user.email=test@example.invalid', 'commit', '--quiet', '-m', 'Snapshot');

  // The toolchains and their objects outlast the run.
  mkdirSync(join(ROOT, '.cache'), { recursive: true });
  symlinkSync(join(ROOT, '.cache'), join(repository, '.cache'));
  run(repository, 'npm', 'pack');
  provide('repository', repository);
  provide(
    'tarball',
    join(
      repository,
      readdirSync(repository).find((name) => name.endsWith('.tgz'))!,
    ),
  );
  return () => rmSync(repository, { recursive: true });
}
