import type { Engine } from '../native/engine.js';
import type { Bytes, Scope } from '../native/memory.js';
import { PagePool } from './page-pool.js';

/**
 * Keys and values in pages, inside one range of addresses that takes memory only where it is written.
 * Pages may be handed out again while a job still uses them, since jobs run in order.
 */
export class KvCache extends PagePool {
  readonly memory: Bytes;

  constructor(
    scope: Scope,
    readonly pageBytes: number,
    capacity: number,
  ) {
    super(capacity);
    this.memory = scope.bytes(pageBytes * capacity, { sparse: true });
  }

  /** Gives the memory of an empty cache back to the system. */
  async shrink(engine: Engine): Promise<void> {
    if (this.usedPages === 0)
      await engine.run('discard', { bytes: this.memory.range(0, this.reset() * this.pageBytes) });
  }
}
