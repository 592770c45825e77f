// A worker's last statistics, with the factors made from them. The layers and row ranges of one input fetch and factor it once.
import { sumOf } from '../common/numbers.js';
import type { Engine } from '../native/engine.js';
import { Scope, usableMemory } from '../native/memory.js';
import { Hessians } from '../solve/hessians.js';
import type { Source } from './arrays.js';
import { getStatistics } from './requests.js';

const MOST_KEPT = 32;
/** Of the machine's memory, for those that the present solve does not use. */
const MOST_SHARE = 0.1;

export class KeptStatistics {
  /** Least recently used first. */
  readonly #kept = new Map<string, { hessians: Hessians; scope: Scope }>();

  async of(engine: Engine, source: Source, hash: string): Promise<Hessians> {
    const key = `${engine.instructionSet} ${hash}`;
    let own = this.#kept.get(key);
    this.#kept.delete(key);
    // The Hessian, and two factors.
    const bytes = (): number =>
      sumOf(this.#kept.values(), ({ hessians }) => 12 * hessians.statistics.largest.length ** 2);
    for (const oldest of this.#kept.keys())
      if (this.#kept.size >= MOST_KEPT || bytes() > MOST_SHARE * usableMemory()) this.#drop(oldest);
    if (!own) {
      const scope = new Scope();
      try {
        own = { hessians: new Hessians(engine, await getStatistics(source, scope, hash), true), scope };
      } finally {
        if (!own) scope.release();
      }
    }
    return this.#kept.set(key, own).get(key)!.hessians;
  }

  clear(): void {
    for (const key of this.#kept.keys()) this.#drop(key);
  }

  #drop(key: string): void {
    const { hessians, scope } = this.#kept.get(key)!;
    hessians.release();
    scope.release();
    this.#kept.delete(key);
  }
}
