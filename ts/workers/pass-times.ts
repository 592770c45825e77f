// Whether a pass is faster on the workers depends on them, the store and the network. Decoder layers repeat and both
// ways give the same bits, so each way is timed once for each kind of pass.
import { prunedGraph } from '../runtime/graph.js';
import type { Pass } from '../solve/pool.js';

const MOST_FAILURES = 3;

export class Timings {
  /** Of the latest, in milliseconds. */
  shared?: number;
  here?: number;
  failures = 0;

  get prefersWorkers(): boolean {
    return this.failures < MOST_FAILURES && (this.shared === undefined || this.shared < (this.here ?? 0));
  }
}

export class PassTimes {
  readonly #kinds = new Map<string, Timings>();

  /** With twice or half as many workers, the trials start again. */
  of({ stage, values, packed, batches }: Pass, workers: number): Timings {
    const nodes = prunedGraph(stage.graph, values).nodes.map((node) => [
      node.kind,
      node.width,
      'layer' in node && packed.has(node.layer.name),
    ]);
    const key = JSON.stringify([nodes, values.length, batches.length, Math.round(Math.log2(workers))]);
    if (!this.#kinds.has(key)) this.#kinds.set(key, new Timings());
    return this.#kinds.get(key)!;
  }
}
