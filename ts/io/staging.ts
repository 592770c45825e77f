// A model is written into a hidden folder and then moved into place, so that half of one can never be loaded.
// The hidden folder's name holds its host and process, which tells a running job from a killed one.

import { createHash } from 'node:crypto';
import { mkdir, readdir, realpath, rename, rm, rmdir } from 'node:fs/promises';
import { hostname } from 'node:os';
import { basename, dirname, join, resolve } from 'node:path';
import { LowbitError } from '../errors.js';
import { statIfPresent, systemCode } from './files.js';
import { CONFIG_FILE } from './layout.js';

const STAGING_NAME = /^\.lowbit-partial-(?<output>\w+)-(?<host>\w+)-(?<pid>\d+)$/;

function digest(text: string): string {
  return createHash('sha256').update(text).digest('hex').slice(0, 12);
}

function outputExists(output: string, found: string): LowbitError {
  return new LowbitError('OUTPUT_EXISTS', `The output ${output} ${found}. Choose a new or empty folder.`);
}

/** Creates the hidden folder for `output`, an absolute path, and returns it. */
export async function createStaging(output: string, input: string): Promise<string> {
  const found = await statIfPresent(output);
  if (found) {
    if (!found.isDirectory()) throw outputExists(output, 'is a file');
    if ((await realpath(output)) === (await realpath(input))) throw outputExists(output, 'is the input');
    await requireEmpty(output);
  }
  // An existing folder may be a mount point or a shell's working folder, so it is filled, never replaced.
  const parent = found ? output : dirname(output);
  await mkdir(parent, { recursive: true });
  const key = digest(basename(output));
  const host = digest(hostname());
  const busy = (folder: string): LowbitError =>
    new LowbitError(
      'OUTPUT_EXISTS',
      `Another job is writing ${output}. If none is running, remove ${folder}.`,
    );

  for (const name of await readdir(parent)) {
    const owner = STAGING_NAME.exec(name)?.groups;
    if (owner?.output !== key || owner.host !== host) continue;
    const folder = join(parent, name);
    if (await isRunning(Number(owner.pid), folder)) throw busy(folder);
    await rm(folder, { recursive: true, force: true });
  }
  const staging = join(parent, `.lowbit-partial-${key}-${host}-${process.pid}`);
  await mkdir(staging).catch((error: unknown) => {
    throw systemCode(error) === 'EEXIST' ? busy(staging) : error;
  });
  return staging;
}

async function requireEmpty(output: string): Promise<void> {
  if ((await readdir(output)).some((name) => !STAGING_NAME.test(name)))
    throw outputExists(output, 'is not empty');
}

async function isRunning(pid: number, folder: string): Promise<boolean> {
  if (pid === process.pid) {
    // A restarted container gives its process the id that the killed one had.
    const started = Date.now() - process.uptime() * 1000;
    return ((await statIfPresent(folder))?.mtimeMs ?? 0) >= started;
  }
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return systemCode(error) === 'EPERM';
  }
}

/** Moves the finished model to `output`, unless something else has appeared there. */
export async function publishStaging(staging: string, output: string): Promise<void> {
  if (resolve(staging, '..') !== output) {
    await rename(staging, output).catch(async (error: unknown) => {
      throw (await statIfPresent(output))
        ? outputExists(output, 'appeared while the model was written')
        : error;
    });
    return;
  }
  await requireEmpty(output);
  // Nothing loads without its config, so that goes last.
  const others = (await readdir(staging)).filter((name) => name !== CONFIG_FILE);
  for (const name of [...others, CONFIG_FILE]) await rename(join(staging, name), join(output, name));
  await rmdir(staging);
}
