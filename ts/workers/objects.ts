// The objects of one batch, by their content.
import { setTimeout as sleep } from 'node:timers/promises';
import pLimit from 'p-limit';
import { LowbitError, messageOf } from '../common/errors.js';
import { digestOf } from '../io/journal.js';
import { leaseMs } from './protocol.js';
import type { Store } from './store.js';

/** An object is missing, or is not what its name says. */
export class Damaged extends Error {}

export interface Patience {
  signal: AbortSignal;
  notify(notice: string): void;
}

/** Tries again for as long as the store's failure may pass. */
export async function patiently<Result>(
  store: Store,
  { signal, notify }: Patience,
  work: () => Promise<Result>,
): Promise<Result> {
  for (let tries = 0; ; tries++) {
    signal.throwIfAborted();
    try {
      return await work();
    } catch (error) {
      const reason = messageOf(error) || (error as Error).name;
      if (!store.isPassing(error))
        throw new LowbitError('QUEUE_FAILED', `Cannot use the store ${store.name}: ${reason}`);
      if (tries === 0) notify(`Lost the store ${store.name} (${reason}). Waiting for it.`);
      await sleep(Math.min(100 * 2 ** tries, leaseMs() / 3), undefined, { signal }).catch(() => {});
    }
  }
}

export async function removeAll(store: Store, prefix: string): Promise<void> {
  await pLimit(16).map(await store.list(prefix), (key) => store.remove(key));
}

export class Objects {
  fetchedBytes = 0;
  storedBytes = 0;
  /** Equal objects may be put at the same time, and are written once. */
  readonly #written = new Map<string, Promise<void>>();
  readonly #fetched = new Set<string>();

  constructor(
    private readonly store: Store,
    private readonly batch: string,
    private readonly patience: Patience,
  ) {}

  async put(bytes: Uint8Array): Promise<string> {
    const hash = digestOf(bytes);
    if (!this.#written.has(hash) && !this.#fetched.has(hash)) {
      this.#written.set(
        hash,
        this.#do(() => this.store.put(this.#keyOf(hash), bytes)),
      );
      this.storedBytes += bytes.length;
    }
    await this.#written.get(hash);
    return hash;
  }

  async get(hash: string): Promise<Uint8Array> {
    const bytes = await this.#do(() => this.store.get(this.#keyOf(hash)));
    if (!bytes || digestOf(bytes) !== hash)
      throw new Damaged(
        `the object ${hash.slice(0, 12)} is ${bytes ? 'damaged' : 'missing'} in ${this.store.name}`,
      );
    this.#fetched.add(hash);
    this.fetchedBytes += bytes.length;
    return bytes;
  }

  has(hash: string): Promise<boolean> {
    return this.#do(() => this.store.has(this.#keyOf(hash)));
  }

  /** Removes those that were put through this if the request has gone, since nobody else would. */
  async abandon(request: string): Promise<void> {
    if (this.#written.size === 0 || (await this.store.has(this.#keyOf(request)))) return;
    await Promise.allSettled(this.#written.values());
    for (const hash of this.#written.keys()) await this.store.remove(this.#keyOf(hash));
  }

  #keyOf(hash: string): string {
    return `${this.batch}-${hash}`;
  }

  #do<Result>(work: () => Promise<Result>): Promise<Result> {
    return patiently(this.store, this.patience, work);
  }
}
