// Takes tasks from the queue, one at a time, until it is stopped.
import { hostname } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { checkOptions, checkString } from '../common/arguments.js';
import { printable } from '../common/display.js';
import { LowbitError, messageOf } from '../common/errors.js';
import { VERSION } from '../common/version.js';
import { addon } from '../native/addon.js';
import {
  checkEngineOptions,
  chooseInstructionSet,
  Engine,
  ENGINE_OPTIONS,
  type EngineOptions,
} from '../native/engine.js';
import { invalidMessage } from './arrays.js';
import { KeptStatistics } from './kept-statistics.js';
import { Damaged, Objects } from './objects.js';
import { runPass } from './passes.js';
import { type Answer, leaseMs, QUEUE_NAME, type Ticket, ticketSchema } from './protocol.js';
import { connect } from './redis.js';
import { runSolve } from './solves.js';
import { openStore, type Store } from './store.js';
import { runTile } from './tiles.js';

export interface WorkerOptions extends EngineOptions {
  /** `redis://` or `rediss://`. */
  queue: string;
  /** A shared folder, or `s3://BUCKET/PREFIX`. */
  store: string;
  /** Is given a line for each task, and for each change of the connections. */
  onNotice?: (notice: string) => void;
  /** Stops the worker. Its task goes back to the queue. */
  signal?: AbortSignal;
}

/** A task that has lost so many workers is taken to kill them. */
const MOST_STALLS = 4;

class Tasks {
  readonly name = `${hostname()
    .replace(/[^\w.-]/g, '_')
    .slice(0, 200)}.${process.pid}`;
  readonly #engines = new Map<string, Engine>();
  readonly #statistics = new KeptStatistics();
  #idle: NodeJS.Timeout | undefined;

  constructor(
    private readonly options: WorkerOptions,
    private readonly store: Store,
    private readonly notify: (notice: string) => void,
  ) {}

  /** It does not throw. */
  async answer(data: unknown): Promise<Answer> {
    const { name: worker } = this;
    const failed = (failure: Extract<Answer, { failure: string }>['failure'], message: string): Answer => {
      this.notify(`Gave a task back: ${message}`);
      return { worker, failure, message: message.slice(0, 2048) };
    };
    // Before all else, since another version's messages may have other fields.
    const version = (data as Partial<Ticket> | null)?.version;
    if (typeof version === 'string' && version !== VERSION)
      return failed(
        'version',
        `it has lowbit ${VERSION}, and the job is of ${printable(version.slice(0, 40))}. Both need the same version.`,
      );
    clearTimeout(this.#idle);
    try {
      const { data: ticket } = ticketSchema.safeParse(data);
      if (!ticket) throw invalidMessage('its ticket has other fields');
      return { worker, ...(await this.#run(ticket)) };
    } catch (error) {
      // A factor may be half made.
      this.#statistics.clear();
      if (this.options.signal?.aborted) return failed('leaving', 'it is stopping.');
      const isNotFinite = error instanceof LowbitError && error.code === 'NOT_FINITE';
      return failed(
        error instanceof Damaged ? 'damaged' : isNotFinite ? 'not finite' : 'other',
        messageOf(error),
      );
    } finally {
      this.#idle = setTimeout(() => this.#statistics.clear(), 10 * leaseMs()).unref();
    }
  }

  async close(): Promise<void> {
    this.#statistics.clear();
    await Promise.all([...this.#engines.values()].map((engine) => engine.close()));
  }

  /** With the coordinator's kernels where this machine has them, so that the bytes are the same. */
  #engineFor(wanted: string): Engine {
    const supported = addon().instructionSets();
    const best = chooseInstructionSet();
    const kernels = supported.slice(0, supported.indexOf(best)).find((own) => own === wanted) ?? best;
    const { threads, device } = this.options;
    if (!this.#engines.has(kernels)) this.#engines.set(kernels, new Engine({ threads, device }, kernels));
    return this.#engines.get(kernels)!;
  }

  async #run(ticket: Ticket): Promise<Omit<Extract<Answer, { result: string }>, 'worker'>> {
    const start = performance.now();
    const engine = this.#engineFor(ticket.kernels);
    const ended = new AbortController();
    const signal = AbortSignal.any([ended.signal, ...(this.options.signal ? [this.options.signal] : [])]);
    const objects = new Objects(this.store, ticket.batch, { signal, notify: this.notify });
    // The request goes when another worker has answered it, or its job has stopped.
    const requireWanted = async (): Promise<void> => {
      if (!(await objects.has(ticket.request))) throw new Damaged('its request is no longer in the store');
    };
    const watching = setInterval(
      () => requireWanted().catch((error: unknown) => ended.abort(error)),
      leaseMs(),
    );
    try {
      const result = await (ticket.kind === 'solve'
        ? runSolve(engine, objects, ticket.request, this.#statistics, signal)
        : (ticket.kind === 'pass' ? runPass : runTile)(engine, objects, ticket.request, signal));
      await requireWanted();
      const seconds = (performance.now() - start) / 1000;
      this.notify(`Finished a ${ticket.kind} in ${seconds.toFixed(1)} s.`);
      const kernels = engine.device === 'cuda' ? 'cuda' : engine.instructionSet;
      return {
        result,
        kernels,
        seconds,
        fetchedBytes: objects.fetchedBytes,
        storedBytes: objects.storedBytes,
      };
    } catch (error) {
      await objects.abandon(ticket.request).catch(() => {});
      throw error;
    } finally {
      clearInterval(watching);
      ended.abort();
    }
  }
}

/** Solves layers for any job that uses the queue and the store. Resolves once `signal` has stopped it. */
export async function runWorker(options: WorkerOptions): Promise<void> {
  checkOptions(options, [...ENGINE_OPTIONS, 'queue', 'store', 'onNotice', 'signal']);
  checkEngineOptions(options);
  const { signal, onNotice: notify = (): void => {} } = options;
  const store = await openStore(checkString('store', options.store));
  const tasks = new Tasks(options, store, notify);
  const { bullmq, redis, host } = await connect(checkString('queue', options.queue), notify).catch(
    (error: unknown) => {
      store.close();
      throw error;
    },
  );
  const lease = leaseMs();
  // Coordinators remove their own. These are for one that never comes back.
  const forgotten = { age: 24 * 3600 };
  let restUntil = 0;
  const worker = new bullmq.Worker<unknown, Answer>(
    QUEUE_NAME,
    async ({ data }) => {
      const answer = await tasks.answer(data);
      // A worker that fails at once would otherwise take the same task again before any other can.
      if ('failure' in answer && !signal?.aborted) void rest();
      return answer;
    },
    {
      connection: redis,
      name: tasks.name,
      lockDuration: lease,
      stalledInterval: lease / 2,
      runRetryDelay: lease / 10,
      maxStalledCount: MOST_STALLS,
      removeOnComplete: forgotten,
      removeOnFail: forgotten,
    },
  );
  async function rest(): Promise<void> {
    const until = (restUntil = performance.now() + lease / 10);
    await worker.pause(true);
    await sleep(lease / 10);
    if (until === restUntil && !signal?.aborted) await worker.resume();
  }
  // Losing the connection or a lease is already dealt with, and the errors may carry the password.
  worker.on('error', () => {});
  notify(`Worker ${tasks.name} of lowbit ${VERSION} takes tasks from ${host}, with the store ${store.name}.`);
  if (!signal?.aborted)
    await new Promise((resolve) => signal?.addEventListener('abort', resolve, { once: true }));
  // Without Redis, closing in order would never end.
  await Promise.race([worker.close(), sleep(lease / 3, undefined, { ref: false })]);
  void worker.disconnect().catch(() => {});
  redis.disconnect();
  store.close();
  await tasks.close();
}
