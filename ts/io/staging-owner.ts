// Who may write into an output's hidden folder. The folder's name holds its owner, who touches it while alive.
// Taking a folder over is a rename, so an owner that was only asleep can write nothing more into it.
import { createHash, randomBytes } from 'node:crypto';
import { mkdir, readdir, rename, rm, utimes } from 'node:fs/promises';
import { hostname } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { LowbitError } from '../common/errors.js';
import { statIfPresent, systemCode } from './files.js';

const NAME = /^\.lowbit-partial-(?<output>\w+)-(?<host>\w+)-(?<pid>\d+)-\w+$/;
const NOBODY = 0;
const HEARTBEAT_MS = 5000;
const SILENCE_MS = 60_000;
const ATTEMPTS = 8;

function digest(text: string): string {
  return createHash('sha256').update(text).digest('hex').slice(0, 12);
}

export function isStagingName(name: string): boolean {
  return NAME.test(name);
}

function nameFor(output: string, pid: number): string {
  return `.lowbit-partial-${digest(basename(output))}-${digest(hostname())}-${pid}-${randomBytes(4).toString('hex')}`;
}

/** Those beside the output, and those inside it. */
async function foldersOf(output: string): Promise<string[]> {
  const listed = async (parent: string): Promise<string[]> =>
    (await readdir(parent).catch(() => [])).filter(isStagingName).map((name) => join(parent, name));
  const key = digest(basename(output));
  const beside = (await listed(dirname(output))).filter((folder) => NAME.exec(basename(folder))![1] === key);
  return [...beside, ...(await listed(output))];
}

async function isOwned(folder: string): Promise<boolean> {
  const owner = NAME.exec(basename(folder))!.groups!;
  const [pid, touched] = [Number(owner.pid), (await statIfPresent(folder))?.mtimeMs ?? 0];
  if (pid === NOBODY || Date.now() - touched > SILENCE_MS) return false;
  if (owner.host !== digest(hostname())) return true;
  // A restarted container gives its process the id that the killed one had.
  if (pid === process.pid) return touched >= performance.timeOrigin;
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return systemCode(error) === 'EPERM';
  }
}

async function firstOwned(folders: readonly string[]): Promise<string | undefined> {
  const owned = await Promise.all(folders.map(isOwned));
  return folders[owned.indexOf(true)];
}

export class OwnedFolder {
  readonly #heartbeat: NodeJS.Timeout;

  private constructor(
    readonly path: string,
    private readonly output: string,
  ) {
    this.#heartbeat = setInterval(() => this.#touch(), HEARTBEAT_MS).unref();
  }

  /** Takes over the folder that a stopped job left for `output`, or makes one in `parent`. */
  static async claim(output: string, parent: string): Promise<OwnedFolder> {
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      const left = await foldersOf(output);
      if (await firstOwned(left)) break;
      const path = join(left[0] ? dirname(left[0]) : parent, nameFor(output, process.pid));
      try {
        await (left[0] ? rename(left[0], path) : mkdir(path));
      } catch (error) {
        if (left[0] && systemCode(error) === 'ENOENT') continue;
        throw error;
      }
      const claimed = new OwnedFolder(path, output);
      await claimed.#touch();
      // Of two jobs that start together, at least one sees the other here.
      if (!(await firstOwned((await foldersOf(output)).filter((other) => other !== path)))) return claimed;
      await (left[0] ? claimed.leave() : claimed.remove());
      await setTimeout(Math.random() * 100);
    }
    throw new LowbitError(
      'OUTPUT_EXISTS',
      `Another job is writing ${output}. If it was killed, try again in ${SILENCE_MS / 1000} seconds.`,
    );
  }

  /** Gives the folder up for a later job, and returns its new path. */
  async leave(): Promise<string> {
    clearInterval(this.#heartbeat);
    const path = join(dirname(this.path), nameFor(this.output, NOBODY));
    await rename(this.path, path);
    return path;
  }

  async remove(): Promise<void> {
    clearInterval(this.#heartbeat);
    await rm(this.path, { recursive: true, force: true });
  }

  async #touch(): Promise<void> {
    // If the folder is gone, the job's next write says so.
    await utimes(this.path, new Date(), new Date()).catch(() => undefined);
  }
}
