// One model in the cache that Hugging Face's Python client also reads and writes:
//
//   models--owner--name/blobs/<etag>               the bytes
//                       snapshots/<commit>/<file>  a relative link to a blob
//                       refs/<revision>            the commit of a branch or tag
//
// Every file arrives by a rename from a name of its own, so processes that share the cache need no lock.

import { randomUUID } from 'node:crypto';
import { copyFile, mkdir, readdir, readFile, rename, rm, symlink, writeFile } from 'node:fs/promises';
import { dirname, join, relative } from 'node:path';
import { exists, fileError, statIfPresent, systemCode } from './files.js';
import { COMMIT_HASH, type HubModel, type RemoteFile } from './hub-client.js';

function partialName(blob: string, owner: string): string {
  return `${blob}.lowbit-${owner}.incomplete`;
}

/** The longest first. */
async function partialsOf(blob: string): Promise<string[]> {
  const paths = (await readdir(dirname(blob)))
    .map((name) => join(dirname(blob), name))
    .filter((path) => path.startsWith(`${blob}.lowbit-`));
  const sized = await Promise.all(
    paths.map(async (path) => ({ path, size: (await statIfPresent(path))?.size ?? 0 })),
  );
  return sized.toSorted((a, b) => b.size - a.size).map(({ path }) => path);
}

export class HubCache {
  readonly #folder: string;
  readonly #revision: string;

  constructor(root: string, { name, revision }: HubModel) {
    this.#folder = join(root, `models--${name.replace('/', '--')}`);
    this.#revision = revision;
  }

  snapshot(commit: string): string {
    return join(this.#folder, 'snapshots', commit);
  }

  /** The commit that the revision had when it was last fetched. */
  async commit(): Promise<string | undefined> {
    if (COMMIT_HASH.test(this.#revision)) return this.#revision;
    const commit = (await readFile(this.#ref(), 'utf8').catch(() => '')).trim();
    return COMMIT_HASH.test(commit) ? commit : undefined;
  }

  async setCommit(commit: string): Promise<void> {
    if ((await this.commit()) !== commit) await this.#place(this.#ref(), (path) => writeFile(path, commit));
  }

  hasBlob(file: RemoteFile): Promise<boolean> {
    return exists(this.#blob(file));
  }

  /** `complete` is given a file that holds as much as any earlier run got. What it leaves is kept for the next. */
  async addBlob(file: RemoteFile, complete: (path: string) => Promise<void>): Promise<void> {
    const blob = this.#blob(file);
    const [own, stopped] = [partialName(blob, randomUUID().slice(0, 8)), partialName(blob, 'stopped')];
    try {
      await mkdir(dirname(blob), { recursive: true });
      const [longest] = await partialsOf(blob);
      // Any other may have been killed, or may still be writing.
      if (longest)
        await (longest === stopped ? rename : copyFile)(longest, own).catch(() => rm(own, { force: true }));
      await complete(own);
      await rename(own, blob);
    } catch (error) {
      // Another process has finished first, and cleared up.
      if (systemCode(error) === 'ENOENT' && (await this.hasBlob(file))) return;
      const isWorthKeeping = systemCode(error) !== 'ENOSPC' && (await statIfPresent(own))?.size;
      await (isWorthKeeping ? rename(own, stopped) : rm(own, { force: true })).catch(() => undefined);
      throw fileError(error, 'write', blob);
    }
    for (const partial of await partialsOf(blob)) await rm(partial, { force: true });
  }

  link(commit: string, file: RemoteFile): Promise<void> {
    const blob = this.#blob(file);
    const link = join(this.snapshot(commit), file.name);
    // Windows lets only some accounts create links.
    return this.#place(link, (path) =>
      symlink(relative(dirname(link), blob), path).catch(() => copyFile(blob, path)),
    );
  }

  #blob(file: RemoteFile): string {
    return join(this.#folder, 'blobs', file.etag);
  }

  #ref(): string {
    return join(this.#folder, 'refs', this.#revision);
  }

  async #place(path: string, write: (path: string) => Promise<void>): Promise<void> {
    const incomplete = `${path}.${randomUUID().slice(0, 8)}.incomplete`;
    try {
      await mkdir(dirname(path), { recursive: true });
      await write(incomplete);
      await rename(incomplete, path);
    } catch (error) {
      await rm(incomplete, { force: true }).catch(() => undefined);
      throw fileError(error, 'write', path);
    }
  }
}
