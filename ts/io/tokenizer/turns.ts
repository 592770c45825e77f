import type { Steps } from '../steps.js';

/** In milliseconds. A short request waits about this long for a long one. */
const TURN = 2;

interface Job {
  id: number;
  steps: Steps;
  spent: number;
}

/** Runs jobs a slice at a time, and lets the thread's messages in between. */
export class Turns {
  readonly #jobs = new Map<number, Job>();
  #scheduled = false;

  add(id: number, steps: Steps): void {
    this.#jobs.set(id, { id, steps, spent: 0 });
    this.#schedule();
  }

  drop(id: number): void {
    this.#jobs.delete(id);
  }

  #schedule(): void {
    if (this.#scheduled || this.#jobs.size === 0) return;
    this.#scheduled = true;
    setImmediate(() => {
      this.#scheduled = false;
      this.#takeTurn();
      this.#schedule();
    });
  }

  /** The job that has had the least time goes next, so new ones never queue behind several long ones. */
  #takeTurn(): void {
    let job: Job | undefined;
    for (const other of this.#jobs.values()) {
      if (!job || other.spent < job.spent) job = other;
      if (job.spent === 0) break;
    }
    if (!job) return;
    const start = performance.now();
    while (performance.now() - start < TURN) if (job.steps.next().done) return this.drop(job.id);
    job.spent += performance.now() - start;
  }
}
