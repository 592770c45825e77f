// A job's progress, as records that each stand alone. A record's file is a SHA-256, a line end, and the JSON that it
// sums. A damaged record counts as missing, so its work is done again.
import { createHash } from 'node:crypto';
import { readdir, rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { fileError, MIB, readLimited } from './files.js';

/** What must be the same for progress to be taken up, by the name that a message gives it. */
export type JobIdentity = Record<string, string>;

interface SavedRecord {
  job: JobIdentity;
  value: unknown;
}

const SUFFIX = '.record';

/** Holds the most calibration tokens that are allowed. */
const MAX_RECORD_BYTES = 256 * MIB;

export function digestOf(content: string | Uint8Array): string {
  return createHash('sha256').update(content).digest('hex');
}

async function readRecord(path: string): Promise<SavedRecord | undefined> {
  const bytes = await readLimited(path, MAX_RECORD_BYTES).catch(() => Buffer.alloc(0));
  const end = bytes.indexOf('\n');
  const json = bytes.subarray(end + 1);
  return bytes.toString('latin1', 0, end) === digestOf(json) ? JSON.parse(json.toString()) : undefined;
}

export class Journal {
  readonly #records = new Map<string, SavedRecord>();
  #job: JobIdentity = {};

  constructor(private readonly folder: string) {}

  get isEmpty(): boolean {
    return this.#records.size === 0;
  }

  async load(): Promise<void> {
    for (const name of await readdir(this.folder)) {
      const record = name.endsWith(SUFFIX) && (await readRecord(join(this.folder, name)));
      if (record) this.#records.set(name.slice(0, -SUFFIX.length), record);
    }
  }

  /** Returns the names under which the records' job differs. Without an identity, every job is another. */
  adopt(job?: JobIdentity): string[] {
    const [found] = this.#records.values();
    this.#job = job ?? {};
    if (!found) return [];
    return job ? Object.keys(job).filter((name) => found.job[name] !== job[name]) : ['command'];
  }

  /** By this run or an earlier one. Its checksum and identity vouch for its type. */
  saved<Value>(key: string): Value | undefined {
    return this.#records.get(key)?.value as Value | undefined;
  }

  /** What was saved, or else what `make` gives, which is saved. It must survive JSON. */
  async once<Value>(key: string, make: () => Promise<Value>): Promise<Value> {
    const saved = this.saved<Value>(key);
    if (saved !== undefined) return saved;
    const value = await make();
    await this.save(key, value);
    return value;
  }

  async save(key: string, value: unknown): Promise<void> {
    const json = JSON.stringify({ job: this.#job, value });
    const path = join(this.folder, key);
    try {
      await writeFile(path, `${digestOf(json)}\n${json}`, { flush: true });
      await rename(path, path + SUFFIX);
    } catch (error) {
      throw fileError(error, 'write', path);
    }
    this.#records.set(key, { job: this.#job, value });
  }
}
