import type { Engine } from '../native/engine.js';
import type { Placement } from '../native/jobs.js';
import type { Bytes, Scope } from '../native/memory.js';
import type { PageLayout } from '../native/operations.js';
import { PagePool } from './page-pool.js';

/**
 * Keys, values and recurrent states in pages, inside one range of addresses that takes memory only where it is written.
 * Pages may be handed out again while a job still uses them, since jobs run in order.
 */
export class KvCache extends PagePool {
  readonly memory: Bytes;
  readonly pageBytes: number;

  constructor(
    scope: Scope,
    override readonly layout: PageLayout,
    capacity: number,
    /** Of the model, whose layers on the CPU keep their part of each page there. */
    readonly placement: Placement = {},
  ) {
    super(capacity, layout);
    this.pageBytes = layout.pageBytes;
    this.memory = scope.bytes(this.pageBytes * capacity, { sparse: true });
  }

  copyPages(engine: Engine, from: readonly number[], to: readonly number[]): Promise<void> {
    const bytesOf = (page: number): Bytes => this.memory.range(page * this.pageBytes, this.pageBytes);
    return engine.runAll((submit) => {
      for (const [place, page] of from.entries())
        submit('copyPage', { from: bytesOf(page), to: bytesOf(to[place]!), ...this.placement });
    });
  }

  /** Saves or restores a recurrent state, which is the first pages of both lists. Keys and values stay where they are. */
  copyState(engine: Engine, from: readonly number[], to: readonly number[]): Promise<void> {
    return this.copyPages(engine, from.slice(0, this.layout.statePages), to);
  }

  /** Gives the memory of an empty cache back to the system. */
  async shrink(engine: Engine): Promise<void> {
    if (this.usedPages === 0)
      await engine.run('discard', { bytes: this.memory.range(0, this.reset() * this.pageBytes) });
  }
}
