import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const hasMicromamba = () => spawnSync('micromamba', ['--version']).status === 0;

/** Installs conda-forge's packages under .cache/, once. Returns their prefix. */
export function condaEnv(name, ...packages) {
  const cache = fileURLToPath(new URL('../.cache', import.meta.url));
  mkdirSync(cache, { recursive: true });
  const prefix = join(realpathSync(cache), name);
  const stamp = join(prefix, 'installed.txt');
  const wanted = packages.join(' ');
  if (!existsSync(stamp) || readFileSync(stamp, 'utf8') !== wanted) {
    rmSync(prefix, { recursive: true, force: true });
    const options = [
      '--yes',
      '--quiet',
      '--prefix',
      prefix,
      '--override-channels',
      '--channel',
      'conda-forge',
    ];
    execFileSync('micromamba', ['create', ...options, ...packages], { stdio: ['ignore', 2, 2] });
    writeFileSync(stamp, wanted);
  }
  return prefix;
}
