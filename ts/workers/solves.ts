// A layer's solve as a task.
import type { Engine } from '../native/engine.js';
import { type Scope, withScope } from '../native/memory.js';
import type { InputStatistics, SolveRequest, SolveResult } from '../solve/request.js';
import { solveLayer } from '../solve/solve-layer.js';
import type { Sink, Source } from './arrays.js';
import type { Task } from './batch.js';
import type { KeptStatistics } from './kept-statistics.js';
import { fillRequest, putRequest, putStatistics, readRequest } from './requests.js';
import { getResult, putResult } from './results.js';

/** The results' parts belong to `scope`. */
export function solveTasks(scope: Scope, requests: readonly SolveRequest[]): Task<SolveResult>[] {
  // Statistics are hashed once for all their readers. Another sink means that the store has lost something.
  const written = new Map<InputStatistics, { sink: Sink; hash: string }>();
  return requests.map((request) => ({
    kind: 'solve',
    name: `The solve of "${request.weights.name}"`,
    async put(sink) {
      const { statistics } = request;
      if (statistics && written.get(statistics)?.sink !== sink)
        written.set(statistics, { sink, hash: await putStatistics(sink, statistics) });
      return putRequest(sink, request, statistics && written.get(statistics)!.hash);
    },
    take: (source, result) => getResult(source, scope, result, request.weights, request.seed),
  }));
}

/** The worker's side. Returns the hash of the result. */
export async function runSolve(
  engine: Engine,
  objects: Sink & Source,
  request: string,
  kept: KeptStatistics,
  signal?: AbortSignal,
): Promise<string> {
  const stored = await readRequest(objects, request);
  const hessians =
    stored.statistics === undefined ? undefined : await kept.of(engine, objects, stored.statistics);
  return withScope(async (scope) => {
    const filled = await fillRequest(objects, scope, stored, hessians?.statistics);
    return putResult(
      objects,
      await solveLayer({ engine, signal, hessians, spendsDrift: true }, scope, filled),
    );
  });
}
