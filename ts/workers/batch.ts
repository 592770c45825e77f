// Tasks that share their objects, from their upload until each has a result, whatever happens to workers, Redis or the store.
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { printable } from '../common/display.js';
import { LowbitError, messageOf } from '../common/errors.js';
import { VERSION } from '../common/version.js';
import { InvalidMessage, type Sink, type Source } from './arrays.js';
import { Damaged, Objects, type Patience } from './objects.js';
import { type Answer, leaseMs, type Ticket } from './protocol.js';
import type { Store } from './store.js';
import type { State, Tickets } from './tickets.js';

export interface BatchContext extends Patience {
  job: string;
  store: Store;
  tickets: Tickets;
  onDone(answer: Extract<Answer, { result: string }>): void;
  /** Throws once every worker has refused the job. */
  onRefusal(worker: string, message: string): Promise<void>;
}

export interface Task<Result> {
  kind: Ticket['kind'];
  /** For messages. */
  name: string;
  /** Returns the hash of its request. */
  put(sink: Sink): Promise<string>;
  take(source: Source, result: string): Promise<Result>;
}

interface Sent {
  task: Task<unknown>;
  ticket: Ticket;
  /** Several, if a worker seems to hang. */
  ids: string[];
  failures: number;
  done?: { result: unknown };
}

/** Of a task that is no solve. It is not sent again, since its objects may have come from other workers. */
export class HelpFailed extends Error {}

/** Whether the fault is in what a worker has left in the store. */
export function isBadResult(error: unknown): boolean {
  return error instanceof Damaged || error instanceof InvalidMessage;
}

const MOST_FAILURES = 5;
/** In milliseconds. The pause between looks grows with the wait, of which it stays a fiftieth. */
const [SHORTEST_PAUSE, LONGEST_PAUSE] = [5, 1000];

export class Batch {
  readonly name: string;
  objects: Objects;
  /** Of those that are done, in milliseconds. */
  #longest: number | undefined;

  constructor(
    private readonly context: BatchContext,
    private readonly kernels: string,
  ) {
    this.name = `${context.job}-${randomBytes(8).toString('hex')}`;
    this.objects = new Objects(context.store, this.name, context);
  }

  async run<Result>(tasks: readonly Task<Result>[]): Promise<Result[]> {
    const { tickets, signal } = this.context;
    const all: Sent[] = [];
    this.#longest = undefined;
    for (const task of tasks) {
      const ticket = {
        version: VERSION,
        kind: task.kind,
        kernels: this.kernels,
        batch: this.name,
        request: await task.put(this.objects),
      };
      all.push({ task, ticket, ids: [await tickets.add(ticket)], failures: 0 });
    }
    const start = performance.now();
    for (let open = all; open.length > 0; open = open.filter(({ done }) => !done)) {
      await sleep(Math.min(Math.max((performance.now() - start) / 50, SHORTEST_PAUSE), LONGEST_PAUSE));
      signal.throwIfAborted();
      const states = await Promise.all(
        open.map(({ ids }) => Promise.all(ids.map((id) => tickets.stateOf(id)))),
      );
      for (const [index, sent] of open.entries()) await this.#follow(sent, states[index]!);
    }
    return all.map(({ done }) => done!.result as Result);
  }

  async #follow(sent: Sent, states: State[]): Promise<void> {
    const { tickets } = this.context;
    const ids = sent.ids;
    sent.ids = ids.filter((_, at) => states[at]!.kind === 'waiting' || states[at]!.kind === 'active');
    for (const [at, state] of states.entries()) {
      if (state.kind !== 'answered') continue;
      await tickets.remove(ids[at]!);
      if (!sent.done) await this.#take(sent, state.answer);
    }
    if (sent.done) {
      for (const id of sent.ids) await tickets.remove(id);
      return;
    }
    // A worker may hang and still renew its lease. One that has nothing to do then tries too, and the first answer counts.
    const patience =
      this.#longest === undefined ? 20 * leaseMs() : Math.max(2 * leaseMs(), 4 * this.#longest);
    const isOverdue = states.every((state) => state.kind === 'active' && state.time > patience);
    if (sent.ids.length === 0 || (isOverdue && (await tickets.isDrained())))
      sent.ids.push(await tickets.add(sent.ticket));
  }

  async #take(sent: Sent, answer: Answer): Promise<void> {
    const { context } = this;
    if ('result' in answer) {
      try {
        sent.done = { result: await sent.task.take(this.objects, answer.result) };
      } catch (error) {
        if (!isBadResult(error)) throw error;
        return this.#countFailure(sent, answer.worker, messageOf(error));
      }
      this.#longest = Math.max(this.#longest ?? 0, 1000 * answer.seconds);
      return context.onDone(answer);
    }
    const { failure, worker, message } = answer;
    if (failure === 'leaving') return;
    if (failure === 'version') return context.onRefusal(worker, message);
    if (failure === 'not finite' && sent.task.kind === 'solve')
      throw new LowbitError('NOT_FINITE', printable(message));
    this.#countFailure(sent, worker, failure === 'damaged' ? `${message}. Has it the same store?` : message);
    if (failure !== 'damaged') return;
    // All of it is written again, under the same names.
    this.objects = new Objects(context.store, this.name, context);
    await sent.task.put(this.objects);
  }

  #countFailure(sent: Sent, worker: string, message: string): void {
    const what = `${sent.task.name} failed`;
    const why = printable(`${worker && ` on ${worker}`}: ${message}`);
    if (sent.task.kind !== 'solve') throw new HelpFailed(what + why);
    if (++sent.failures >= MOST_FAILURES)
      throw new LowbitError('QUEUE_FAILED', `${what} ${MOST_FAILURES} times, last${why}`);
    this.context.notify(`${what}, and goes back to the queue. It failed${why}`);
  }
}
