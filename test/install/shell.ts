import { execFileSync } from 'node:child_process';
import { dirname, join } from 'node:path';

export const ROOT = join(import.meta.dirname, '../..');

// The npm that runs these tests would otherwise pass its own project's settings down.
const inherited = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) => !/^npm_(package|lifecycle|command|config_local|config_loglevel)/.test(name),
  ),
);

/** Runs commands as a user would, with these folders first on the PATH. */
export function shellWith(...folders: string[]) {
  const PATH = [...folders, process.env.PATH].join(':');
  const env = { JOBS: 'max', npm_config_nodedir: dirname(dirname(process.execPath)), ...inherited, PATH };
  return (cwd: string, command: string, ...args: string[]) =>
    execFileSync(command, args, { cwd, env, encoding: 'utf8', stdio: 'pipe', maxBuffer: 2 ** 26 });
}

export const run = shellWith();
