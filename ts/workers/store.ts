// Where weights, statistics and results lie on their way. Keys are flat names that `protocol.ts` has checked.
import { constants } from 'node:fs';
import { randomUUID } from 'node:crypto';
import { access, lstat, open, readdir, rename, rm, writeFile } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { LowbitError } from '../common/errors.js';
import { fileError, systemCode } from '../io/files.js';
import { MOST_OBJECT_BYTES } from './protocol.js';

export interface Store {
  /** For messages. It holds no secret. */
  readonly name: string;
  put(key: string, bytes: Uint8Array): Promise<void>;
  /** Undefined if it is missing, or cannot be one of ours. */
  get(key: string): Promise<Uint8Array | undefined>;
  has(key: string): Promise<boolean>;
  list(prefix: string): Promise<string[]>;
  remove(key: string): Promise<void>;
  /** Whether a later try may succeed. */
  isPassing(error: unknown): boolean;
  close(): void;
}

/** Those of a network's file system that has lost its server. */
const PASSING_CODES = ['EIO', 'ESTALE', 'ETIMEDOUT', 'ENOTCONN', 'EHOSTDOWN', 'EAGAIN'];

function unlessAbsent(error: unknown): undefined {
  if (systemCode(error) !== 'ENOENT' && systemCode(error) !== 'ELOOP') throw error;
  return undefined;
}

class FolderStore implements Store {
  constructor(readonly name: string) {}

  async put(key: string, bytes: Uint8Array): Promise<void> {
    // Under the key's own prefix, so that it goes with the rest if this process dies.
    const partial = join(this.name, `${key}.${randomUUID()}`);
    try {
      await writeFile(partial, bytes, { flag: 'wx' });
      // A job that has ended may have cleared it away.
      await rename(partial, join(this.name, key)).catch(unlessAbsent);
    } catch (error) {
      await rm(partial, { force: true });
      throw error;
    }
  }

  async get(key: string): Promise<Uint8Array | undefined> {
    // A link would lead out of the store, and a pipe would never end.
    const flags = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK;
    const file = await open(join(this.name, key), flags).catch(unlessAbsent);
    try {
      const found = await file?.stat();
      return found?.isFile() && found.size <= MOST_OBJECT_BYTES ? await file!.readFile() : undefined;
    } finally {
      await file?.close();
    }
  }

  async has(key: string): Promise<boolean> {
    return (await lstat(join(this.name, key)).catch(unlessAbsent)) !== undefined;
  }

  async list(prefix: string): Promise<string[]> {
    return (await readdir(this.name)).filter((key) => key.startsWith(prefix));
  }

  remove(key: string): Promise<void> {
    return rm(join(this.name, key), { force: true });
  }

  isPassing(error: unknown): boolean {
    return PASSING_CODES.includes(systemCode(error) ?? '');
  }

  close(): void {}
}

/** Fails at once if the store cannot be used. */
export async function openStore(place: string): Promise<Store> {
  if (place.startsWith('s3://')) return (await import('./s3-store.js')).openBucket(place);
  if (/^[a-z][\w+.-]*:\/\//i.test(place))
    throw new LowbitError('INVALID_ARGUMENT', 'Expected the store to be a folder or s3://BUCKET/PREFIX.');
  const store = new FolderStore(resolve(place));
  try {
    await store.list('');
    await access(store.name, constants.W_OK);
  } catch (error) {
    throw fileError(error, 'write', store.name);
  }
  return store;
}
