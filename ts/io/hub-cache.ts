// One model in the cache that Hugging Face's Python client also reads and writes:
//
//   models--owner--name/blobs/<etag>               the bytes
//                       snapshots/<commit>/<file>  a relative link to a blob
//                       refs/<revision>            the commit of a branch or tag
//
// Every file arrives by a rename from a name of its own, so processes that share the cache need no lock.

import { randomUUID } from 'node:crypto';
import { copyFile, mkdir, readFile, rename, rm, symlink, writeFile } from 'node:fs/promises';
import { dirname, join, relative } from 'node:path';
import { exists, fileError } from './files.js';
import { COMMIT_HASH, type HubModel, type RemoteFile } from './hub-client.js';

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

  addBlob(file: RemoteFile, write: (path: string) => Promise<void>): Promise<void> {
    return this.#place(this.#blob(file), write);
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
