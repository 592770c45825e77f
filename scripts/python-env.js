import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** Makes a virtual environment under .cache/ with the given pip arguments, once. Returns its bin folder. */
export function pythonEnv(name, ...pipArguments) {
  const folder = fileURLToPath(new URL(`../.cache/${name}`, import.meta.url));
  const stamp = join(folder, 'installed.txt');
  const wanted = pipArguments.join(' ');
  if (!existsSync(stamp) || readFileSync(stamp, 'utf8') !== wanted) {
    const options = { stdio: ['ignore', 2, 2] };
    execFileSync('python3', ['-m', 'venv', folder], options);
    execFileSync(join(folder, 'bin/python'), ['-m', 'pip', 'install', '--quiet', ...pipArguments], options);
    writeFileSync(stamp, wanted);
  }
  return join(folder, 'bin');
}
