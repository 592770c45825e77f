// Repacked weights on disk, so that a later load maps them, and all who load a model share one copy.
//
//   <key>.image      the weights as they lie in memory, then their checksum in 8 bytes
//   <stamps>.digest  the SHA-256 of the files that have these stamps, which spares reading them
//
// Files appear by renaming and never change, so a mapping stays whole. The cache is only a help: where it cannot be read
// or written, a model loads without it.
import { createHash, randomUUID } from 'node:crypto';
import {
  type FileHandle,
  mkdir,
  open,
  readdir,
  readFile,
  rename,
  rm,
  stat,
  statfs,
  utimes,
} from 'node:fs/promises';
import { join } from 'node:path';
import { VERSION } from '../common/version.js';
import type { Checkpoint } from '../io/checkpoint.js';
import { digestOfFile, MIB, statIfPresent, systemCode } from '../io/files.js';
import { CHUNK_BYTES } from '../io/safetensors.js';
import { withFile } from '../io/with-file.js';
import { addonPath } from '../native/addon-file.js';
import { addon } from '../native/addon.js';
import type { Engine } from '../native/engine.js';
import { Bytes, Scope } from '../native/memory.js';

/** Smaller models repack in less time than their files take to identify. */
export const SMALLEST_IMAGE = 64 * MIB;

/** Past this, the images that have gone unused for longest are removed. The newest always stays. */
export const MOST_CACHED_BYTES = 32 * 2 ** 30;

const ABANDONED_AFTER_MS = 24 * 3600 * 1000;
const CHECKSUM_BYTES = 8;
const OWN_FILE = /^[\da-f]{64}\.(image|digest)(\.[\da-f-]{36}\.partial)?$/;

function sha256(...parts: unknown[]): string {
  return createHash('sha256').update(JSON.stringify(parts)).digest('hex');
}

function ignoreSystemError(error: unknown): undefined {
  const code = systemCode(error) ?? systemCode((error as Error).cause);
  if (code === undefined) throw error;
  return undefined;
}

async function publish(path: string, write: (file: FileHandle) => Promise<void>): Promise<void> {
  const partial = `${path}.${randomUUID()}.partial`;
  try {
    const file = await open(partial, 'wx', 0o600);
    await write(file).finally(() => file.close());
    await rename(partial, path);
  } finally {
    await rm(partial, { force: true });
  }
}

/** Makes room for `needed` bytes. */
export async function prune(folder: string, needed: number, most = MOST_CACHED_BYTES): Promise<void> {
  const files = [];
  for (const name of (await readdir(folder)).filter((own) => OWN_FILE.test(own))) {
    const found = await statIfPresent(join(folder, name));
    if (found) files.push({ name, size: Math.max(found.size, found.blksize), used: found.mtimeMs });
  }
  let total = needed;
  for (const { name, size, used } of files.toSorted((a, b) => b.used - a.used)) {
    total += size;
    const isStale = name.endsWith('.partial') ? Date.now() - used > ABANDONED_AFTER_MS : total > most;
    if (isStale) await rm(join(folder, name), { force: true });
  }
}

let ofAddon: Promise<string> | undefined;

/** One checkpoint's place in the cache. */
export class Image {
  #digest: string | undefined;

  constructor(
    private readonly folder: string,
    private readonly engine: Engine,
    private readonly checkpoint: Checkpoint,
    private readonly signal?: AbortSignal,
  ) {}

  /** Nothing if it is absent or damaged. */
  async find(scope: Scope, size: number): Promise<Bytes | undefined> {
    const own = new Scope();
    try {
      await mkdir(this.folder, { recursive: true });
      const path = await this.#imagePath();
      const whole = await this.#read(own, path, size + CHECKSUM_BYTES);
      if (
        !whole?.read(Buffer.alloc(CHECKSUM_BYTES), size).equals(await this.#checksumOf(whole.range(0, size)))
      )
        return undefined;
      await utimes(path, new Date(), new Date()).catch(ignoreSystemError);
      own.moveTo(scope);
      await this.#noteDigest().catch(ignoreSystemError);
      return whole.range(0, size);
    } catch (error) {
      return ignoreSystemError(error);
    } finally {
      own.release();
    }
  }

  async keep(memory: Bytes): Promise<void> {
    await this.checkpoint.requireUnchanged();
    await this.#write(memory).catch(ignoreSystemError);
  }

  async #write(memory: Bytes): Promise<void> {
    await prune(this.folder, memory.size);
    const { bavail, bsize } = await statfs(this.folder);
    if (bavail * bsize < 2 * memory.size) return;
    await publish(await this.#imagePath(), async (file) => {
      const chunk = new Uint8Array(CHUNK_BYTES);
      for (let first = 0; first < memory.size; first += chunk.length) {
        this.signal?.throwIfAborted();
        await file.writeFile(memory.read(chunk.subarray(0, memory.size - first), first));
      }
      await file.writeFile(await this.#checksumOf(memory));
    });
    await this.#noteDigest();
  }

  /** A shared mapping's pages cannot be moved to the nodes that read them, so those get a copy. */
  async #read(scope: Scope, path: string, size: number): Promise<Bytes | undefined> {
    if ((await stat(path)).size !== size) return undefined;
    return withFile(path, async (file) => {
      if (!this.engine.spansNodes)
        return new Bytes(scope.adopt(addon().mapFile({ descriptor: file.fd, size })), 0, size);
      const copy = scope.bytes(size);
      let done = 0;
      for await (const chunk of file.createReadStream({ highWaterMark: CHUNK_BYTES, autoClose: false })) {
        copy.write(chunk as Buffer, done);
        done += (chunk as Buffer).length;
      }
      return copy;
    });
  }

  async #checksumOf(bytes: Bytes): Promise<Buffer> {
    return Buffer.from(Uint32Array.from(await this.engine.run('checksum', { bytes })).buffer);
  }

  #digestPath(): string {
    return join(this.folder, `${sha256([...this.checkpoint.stamps])}.digest`);
  }

  #notedDigest(): Promise<string | undefined> {
    return readFile(this.#digestPath(), 'latin1').catch(ignoreSystemError);
  }

  async #noteDigest(): Promise<void> {
    if ((await this.#notedDigest()) === this.#digest) return;
    await this.checkpoint.requireUnchanged();
    await publish(this.#digestPath(), (file) => file.writeFile(this.#digest!));
  }

  async #digestOfFiles(): Promise<string> {
    const digests: string[] = [];
    for (const [path, stamp] of this.checkpoint.stamps) {
      this.signal?.throwIfAborted();
      if (stamp) digests.push(await digestOfFile(path));
    }
    return sha256(digests);
  }

  async #imagePath(): Promise<string> {
    this.#digest ??=
      /^[\da-f]{64}$/.exec((await this.#notedDigest()) ?? '')?.[0] ?? (await this.#digestOfFiles());
    const code = [VERSION, await (ofAddon ??= digestOfFile(addonPath())), this.engine.instructionSet];
    return join(this.folder, `${sha256(code, this.#digest)}.image`);
  }
}
