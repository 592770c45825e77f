// A result is written in a hidden folder and then moved into place, so that half of one can never be loaded.
// The hidden folder also keeps a job's progress.
import {
  access,
  constants,
  lstat,
  mkdir,
  readdir,
  readFile,
  readlink,
  realpath,
  rename,
  rm,
  statfs,
  writeFile,
} from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { megabytes } from '../common/display.js';
import { type ErrorCode, LowbitError } from '../common/errors.js';
import { exists, fileError, statIfPresent, systemCode } from './files.js';
import { type JobIdentity, Journal } from './journal.js';
import { excerpt } from './json.js';
import { CONFIG_FILE } from './layout.js';
import { isStagingName, OwnedFolder } from './staging-owner.js';

/** Written before the result is moved. It lists the files that go one by one, into an output that existed. */
const MOVING_FILE = 'moving';

const FINAL_ERRORS: readonly ErrorCode[] = ['NOT_FINITE', 'LIMIT_EXCEEDED', 'INVALID_TEXT', 'INVALID_RECIPE'];

type ResultKind = 'folder' | 'file';

function outputExists(output: string, kind: ResultKind, found: string): LowbitError {
  const remedy = kind === 'folder' ? 'a new or empty folder' : 'a new file';
  return new LowbitError('OUTPUT_EXISTS', `The output ${output} ${found}. Choose ${remedy}.`);
}

async function otherNames(folder: string): Promise<string[]> {
  return (await readdir(folder)).filter((name) => !isStagingName(name));
}

/** For an output that does not exist. The final move would fail on these, after all the work. */
async function refuseUnusableName(output: string, kind: ResultKind): Promise<void> {
  const link = await lstat(output).catch((error: unknown) => {
    if (systemCode(error) === 'ENAMETOOLONG') throw error;
  });
  if (link) throw outputExists(output, kind, `is a link to ${await readlink(output)}, which does not exist`);
}

export class Staging {
  /** Where the result is to be written. */
  readonly result: string;
  readonly journal: Journal;

  private constructor(
    readonly output: string,
    private readonly kind: ResultKind,
    private readonly owned: OwnedFolder,
  ) {
    this.result = this.pathOf('result');
    this.journal = new Journal(owned.path);
  }

  /**
   * Refuses an output that is taken, is the input or cannot be written, and one with the progress of another job.
   * `identify` is for a job that can resume, and is called once the quicker checks have passed.
   */
  static async open(
    given: string,
    kind: ResultKind,
    input: string,
    identify?: () => Promise<JobIdentity>,
  ): Promise<Staging> {
    if (typeof given !== 'string' || given === '' || given.includes('\0'))
      throw new LowbitError('INVALID_ARGUMENT', `Expected an output ${kind}, got ${excerpt(given)}.`);
    const output = resolve(given);
    try {
      const found = await statIfPresent(output);
      if (found && (await realpath(output)) === (await realpath(input)))
        throw outputExists(output, kind, 'is the input');
      if (found && !found.isDirectory()) throw outputExists(output, kind, 'is a file that exists');
      if (found && kind === 'file') throw outputExists(output, kind, 'is a folder');
      // An existing folder may be a mount point or a shell's working folder, so it is filled, never replaced.
      const parent = found ? output : dirname(output);
      await mkdir(parent, { recursive: true });
      if (!found) await refuseUnusableName(output, kind);
      const staging = new Staging(output, kind, await OwnedFolder.claim(output, parent));
      await staging.#start(identify);
      return staging;
    } catch (error) {
      throw fileError(error, 'write', output);
    }
  }

  /** For a folder that a later job is to write. It may hold that job's progress. */
  static async requireFree(given: string): Promise<void> {
    const output = resolve(given);
    try {
      await mkdir(dirname(output), { recursive: true });
      await access(dirname(output), constants.W_OK);
      const found = await statIfPresent(output);
      if (!found) return await refuseUnusableName(output, 'folder');
      if (!found.isDirectory()) throw outputExists(output, 'folder', 'is a file that exists');
      if ((await otherNames(output)).length > 0) throw outputExists(output, 'folder', 'is not empty');
    } catch (error) {
      throw fileError(error, 'write', output);
    }
  }

  /** For a file of the job's own. */
  pathOf(name: string): string {
    return join(this.owned.path, name);
  }

  async requireSpace(bytes: number): Promise<void> {
    // Some file systems cannot tell, or report no size at all.
    const disk = await statfs(this.owned.path).catch(() => undefined);
    if (!disk?.blocks || bytes <= disk.bavail * disk.bsize) return;
    throw new LowbitError(
      'IO_FAILED',
      `${this.output} needs about ${megabytes(bytes)} more, and its disk has ${megabytes(disk.bavail * disk.bsize)} free.`,
    );
  }

  /** Moves the result to the output, unless something else has appeared there. */
  async publish(): Promise<void> {
    const { output, kind, result } = this;
    const found = await statIfPresent(output);
    if (found && (kind === 'file' || !found.isDirectory() || (await otherNames(output)).length > 0))
      throw outputExists(output, kind, 'appeared while the model was written');
    // Nothing loads without its config, so that goes last.
    const others = found ? (await readdir(result)).filter((name) => name !== CONFIG_FILE) : [];
    await writeFile(this.pathOf(MOVING_FILE), others.join('\n'), { flush: true });
    if (found)
      for (const name of [...others, CONFIG_FILE]) await rename(join(result, name), join(output, name));
    else await rename(result, output);
    await this.owned.remove();
  }

  /** Keeps the folder if it holds progress, and then returns its path. */
  async leave(): Promise<string | undefined> {
    if (this.journal.isEmpty && !(await exists(this.pathOf(MOVING_FILE)))) return void (await this.discard());
    // A folder that keeps its owner's name is taken over once that owner is gone.
    return this.owned.leave().catch(() => this.owned.path);
  }

  discard(): Promise<void> {
    return this.owned.remove();
  }

  async #start(identify?: () => Promise<JobIdentity>): Promise<void> {
    const { output, kind, journal } = this;
    let differences: string[];
    try {
      await journal.load();
      await this.#undoMove();
      if ((await exists(output)) && (await otherNames(output)).length > 0) {
        if (await this.#wasPublished()) await this.discard();
        throw outputExists(output, kind, 'is not empty');
      }
      differences = journal.adopt(await identify?.());
    } catch (error) {
      await this.leave();
      throw error;
    }
    if (differences.length === 0) {
      for (const path of [this.pathOf(MOVING_FILE), this.result])
        await rm(path, { recursive: true, force: true });
      return;
    }
    throw new LowbitError(
      'OUTPUT_EXISTS',
      `${output} was begun with another ${differences.join(' and ')}. Run that job again to finish it, ` +
        `choose another output, or remove ${await this.leave()}.`,
    );
  }

  /** By a job that was killed before it had removed its folder. */
  async #wasPublished(): Promise<boolean> {
    return (await exists(this.pathOf(MOVING_FILE))) && !(await exists(join(this.result, CONFIG_FILE)));
  }

  async #undoMove(): Promise<void> {
    const list = this.pathOf(MOVING_FILE);
    if (!(await exists(list)) || (await this.#wasPublished())) return;
    const moved = (await readFile(list, 'utf8')).split('\n');
    for (const name of await otherNames(this.output).catch(() => []))
      if (moved.includes(name)) await rm(join(this.output, name), { recursive: true });
    await rm(list);
  }
}

/** Runs a job that ends by publishing. If it fails, its progress is kept, unless the same job would fail again. */
export async function withStaging<Result>(staging: Staging, write: () => Promise<Result>): Promise<Result> {
  try {
    return await write();
  } catch (error) {
    const isFinal = error instanceof LowbitError && FINAL_ERRORS.includes(error.code);
    await (isFinal ? staging.discard() : staging.leave());
    throw error;
  }
}
