// The coordinator's side of the queue. It asks for each ticket's state again and again, and relies on no event, so a
// lost connection or a Redis that has forgotten everything costs only time.
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Queue } from 'bullmq';
import { type Answer, answerSchema, QUEUE_NAME, type Ticket } from './protocol.js';
import type { Connection } from './redis.js';

export type State =
  | { kind: 'waiting' | 'forgotten' }
  /** For so many milliseconds, as far as this process has seen. */
  | { kind: 'active'; time: number }
  | { kind: 'answered'; answer: Answer };

const ALL_STATES = ['waiting', 'active', 'completed', 'failed'] as const;

export class Tickets {
  readonly #queue: Queue<Ticket, unknown>;
  /** Clocks of other machines may differ, so an attempt is timed from when it was first seen. */
  readonly #seen = new Map<string, { attempt: number; since: number }>();

  constructor(
    { bullmq, redis }: Connection,
    private readonly signal: AbortSignal,
  ) {
    this.#queue = new bullmq.Queue(QUEUE_NAME, { connection: redis, streams: { events: { maxLen: 100 } } });
    this.#queue.on('error', () => {});
  }

  /** Returns its id. */
  async add(ticket: Ticket): Promise<string> {
    const jobId = `${ticket.batch}-${randomBytes(8).toString('hex')}`;
    await this.#ask(() => this.#queue.add(ticket.kind, ticket, { jobId }));
    return jobId;
  }

  async stateOf(id: string): Promise<State> {
    const job = await this.#ask(() => this.#queue.getJob(id));
    if (!job) return { kind: 'forgotten' };
    if (job.finishedOn) {
      const lost = {
        worker: '',
        failure: 'other',
        message: `its workers stopped or hung (${job.failedReason ?? 'their answer is not valid'}).`,
      } as const;
      return { kind: 'answered', answer: answerSchema.safeParse(job.returnvalue).data ?? lost };
    }
    if (!job.processedOn) return { kind: 'waiting' };
    if (this.#seen.get(id)?.attempt !== job.processedOn)
      this.#seen.set(id, { attempt: job.processedOn, since: performance.now() });
    return { kind: 'active', time: performance.now() - this.#seen.get(id)!.since };
  }

  /** One that a worker holds stays, until `clear`. */
  async remove(id: string): Promise<void> {
    this.#seen.delete(id);
    await this.#ask(() => this.#queue.remove(id));
  }

  /** Removes all that start with the prefix, but for those that a worker holds. */
  async clear(prefix: string): Promise<void> {
    const ids = (await this.#queue.getRanges([...ALL_STATES], 0, -1)).filter((id) => id.startsWith(prefix));
    await Promise.all(ids.map((id) => this.#queue.remove(id)));
  }

  /** The names of those that are connected. Undefined where Redis does not list its clients. */
  async workers(): Promise<string[] | undefined> {
    const clients = await this.#queue.getWorkers().catch(() => undefined);
    const names = clients?.map(({ rawname }) => rawname?.split(':w:')[1]);
    return names?.every((name) => name !== undefined) ? [...new Set(names)] : undefined;
  }

  /** Whether no task of any job waits. */
  async isDrained(): Promise<boolean> {
    return (await this.#ask(() => this.#queue.getWaitingCount())) === 0;
  }

  /** A Redis that has just started answers with errors until it has loaded its data, or has its scripts again. */
  async #ask<Result>(command: () => Promise<Result>): Promise<Result> {
    for (;;) {
      this.signal.throwIfAborted();
      try {
        return await command();
      } catch (error) {
        if (!/^(LOADING|READONLY|BUSY|NOSCRIPT|MASTERDOWN)/.test((error as Error).message)) throw error;
        await sleep(200);
      }
    }
  }
}
