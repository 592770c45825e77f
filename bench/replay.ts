// Plays a pool's trace on any number of cores, as lib/core/thread_pool.cc would schedule it. Tasks keep the times that they
// had on one core, so memory's bandwidth and shared caches play no part.

export interface Round {
  /** What the calling thread did alone before it. */
  serial: number;
  tasks: Float64Array;
}

/** From the result of the job takeTrace. */
export function roundsOf(trace: Float64Array): Round[] {
  const rounds: Round[] = [];
  for (let at = 0; at < trace.length; at += 2 + trace[at + 1]!)
    rounds.push({ serial: trace[at]!, tasks: trace.subarray(at + 2, at + 2 + trace[at + 1]!) });
  return rounds;
}

/** Each core works through its own share, and then through what is left of the following ones. */
function spanOf(tasks: Float64Array, cores: number): number {
  const firstOf = (core: number): number => Math.ceil((tasks.length * core) / cores);
  const next = Array.from({ length: cores }, (_, core) => firstOf(core));
  const clocks = new Float64Array(cores);
  for (let left = tasks.length; left > 0; left--) {
    // Of idle cores, one with tasks of its own is there first.
    const isIdle = (core: number): number => Number(next[core] === firstOf(core + 1));
    const core = clocks.reduce(
      (best, clock, own) => ((clock - clocks[best]! || isIdle(own) - isIdle(best)) < 0 ? own : best),
      0,
    );
    let share = core;
    while (isIdle(share)) share = (share + 1) % cores;
    clocks[core]! += tasks[next[share]!++]!;
  }
  return Math.max(...clocks);
}

/** `barrier` is the seconds that opening and closing a round add on two cores. It is taken to grow with each doubling. */
export function replay(rounds: readonly Round[], cores: number, barrier: number): number {
  return rounds.reduce(
    (sum, { serial, tasks }) =>
      sum + serial + (tasks.length > 0 ? spanOf(tasks, cores) + barrier * Math.log2(cores) : 0),
    0,
  );
}
