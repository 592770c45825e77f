// A job's use of the queue and the store, from clearing up after its earlier run to clearing up after itself.
import { setTimeout as sleep } from 'node:timers/promises';
import { printable } from '../common/display.js';
import { LowbitError, messageOf } from '../common/errors.js';
import { sumOf } from '../common/numbers.js';
import type { WorkerShare } from '../common/progress.js';
import type { KernelSet } from '../native/addon.js';
import type { Engine } from '../native/engine.js';
import { type Scope, withScope } from '../native/memory.js';
import type { Pass, PassHelp, SolvePool } from '../solve/pool.js';
import type { SolveRequest, SolveResult } from '../solve/request.js';
import { Batch, type BatchContext, HelpFailed, isBadResult } from './batch.js';
import { patiently, removeAll } from './objects.js';
import { WorkersHelp } from './pass-help.js';
import { PassTimes } from './pass-times.js';
import { leaseMs } from './protocol.js';
import { connect, type Connection } from './redis.js';
import { joinRows, splitRows } from './row-ranges.js';
import { solveTasks } from './solves.js';
import { openStore, type Store } from './store.js';
import { Tickets } from './tickets.js';

interface Settings {
  queue: string;
  store: string;
  /** The same for a run that takes the job up again. */
  job: string;
  notify(notice: string): void;
  signal?: AbortSignal;
}

/** So many parts of a round for each worker even out their speeds. */
const PARTS_PER_WORKER = 2;

export class QueuePool implements SolvePool {
  /** Of results that may differ from a local run's. */
  readonly warnings = new Set<string>();
  readonly #ending = new AbortController();
  readonly #context: BatchContext;
  readonly #totals = new Map<string, Omit<WorkerShare, 'name' | 'share'>>();
  readonly #refusers = new Set<string>();
  readonly #running = new Set<Promise<unknown>>();
  readonly #watching: NodeJS.Timeout;
  readonly #passTimes = new PassTimes();
  #isAlone = false;
  #kernels = '';

  private constructor(
    { job, notify, signal: outer }: Settings,
    private readonly connection: Connection,
    store: Store,
  ) {
    const signal = AbortSignal.any([this.#ending.signal, ...(outer ? [outer] : [])]);
    const tickets = new Tickets(connection, signal);
    const onDone: BatchContext['onDone'] = (answer) => this.#count(answer);
    this.#context = {
      job,
      store,
      tickets,
      signal,
      notify,
      onDone,
      onRefusal: (...told) => this.#refuse(...told),
    };
    this.#watching = setInterval(() => this.#running.size > 0 && void this.#countWorkers(), leaseMs() / 10);
  }

  static async open(settings: Settings): Promise<QueuePool> {
    const store = await openStore(settings.store);
    const connection = await connect(settings.queue, settings.notify).catch((error: unknown) => {
      store.close();
      throw error;
    });
    return new QueuePool(settings, connection, store);
  }

  get shares(): WorkerShare[] {
    const seconds = sumOf(this.#totals.values(), (own) => own.seconds);
    return [...this.#totals].map(([name, own]) => ({ name, ...own, share: own.seconds / seconds }));
  }

  /** Removes what a killed run of this job has left, and says if there is no worker. */
  async start(): Promise<void> {
    await this.#unlessAborted(Promise.all([this.#clear(), this.#countWorkers()]));
  }

  async solveAll(
    scope: Scope,
    requests: readonly SolveRequest[],
    kernels: KernelSet,
  ): Promise<SolveResult[]> {
    const workers = await this.#unlessAborted(this.#countWorkers());
    const ranges = requests.map((request) =>
      splitRows(request, workers > 1 ? PARTS_PER_WORKER * workers : 1),
    );
    return withScope(async (temporary) => {
      const results = await this.#withBatch(kernels, (batch) =>
        batch.run(solveTasks(temporary, ranges.flat())),
      );
      return ranges.map(({ length }, at) =>
        joinRows(scope, requests[at]!.weights.outputs, results.splice(0, length)),
      );
    });
  }

  async sharePass<Result>(
    engine: Engine,
    pass: Pass,
    work: (help?: PassHelp) => Promise<Result>,
  ): Promise<Result> {
    const workers = await this.#unlessAborted(this.#countWorkers());
    const timings = this.#passTimes.of(pass, workers);
    // The workers' kernels would not give a GPU's bits.
    const canShare = workers > 1 && engine.device === 'cpu' && !pass.batches[0]?.windows[0]?.pixels;
    const timed = async (way: 'shared' | 'here', run: () => Promise<Result>): Promise<Result> => {
      const start = performance.now();
      const result = await run();
      timings[way] = performance.now() - start;
      return result;
    };
    try {
      if (canShare && timings.prefersWorkers)
        return await timed('shared', () =>
          this.#withBatch(engine.instructionSet, (batch) => work(new WorkersHelp(batch, pass, workers))),
        );
    } catch (error) {
      if (!(error instanceof HelpFailed) && !isBadResult(error)) throw error;
      timings.failures++;
      this.#context.notify(`A calibration pass is done here instead. ${messageOf(error)}`);
    }
    return timed('here', work);
  }

  async #withBatch<Result>(
    kernels: KernelSet,
    work: (batch: Pick<Batch, 'objects' | 'run'>) => Promise<Result>,
  ): Promise<Result> {
    const { store, tickets, signal } = this.#context;
    this.#kernels = kernels;
    const batch = new Batch(this.#context, kernels);
    const run: Batch['run'] = (tasks) => {
      const running = batch.run(tasks);
      const ended = running.catch(() => {}).finally(() => this.#running.delete(ended));
      this.#running.add(ended);
      return this.#unlessAborted(running);
    };
    try {
      return await work({ objects: batch.objects, run });
    } catch (error) {
      if (error instanceof HelpFailed) await this.#unlessAborted(tickets.clear(batch.name));
      throw error;
    } finally {
      if (!signal.aborted) await patiently(store, this.#context, () => removeAll(store, batch.name));
    }
  }

  /** It does not wait long for a Redis or a store that has gone. */
  async close(): Promise<void> {
    this.#ending.abort(new LowbitError('DISPOSED', 'The job has ended.'));
    clearInterval(this.#watching);
    const clearing = Promise.all(this.#running)
      .then(() => this.#clear())
      .then(() => true);
    const isClear = await Promise.race([
      clearing.catch(() => false),
      sleep(leaseMs() / 3, false, { ref: false }),
    ]);
    if (!isClear)
      this.#context.notify(
        `Could not clear up. Objects whose names start with ${this.#context.job} may be removed.`,
      );
    this.connection.redis.disconnect();
    this.#context.store.close();
  }

  /** Twice, since a worker may write until it finds its request gone. */
  async #clear(): Promise<void> {
    const { job, store, tickets } = this.#context;
    await removeAll(store, job);
    await tickets.clear(job);
    await removeAll(store, job);
  }

  /** A command waits for as long as Redis is away. */
  #unlessAborted<Result>(work: Promise<Result>): Promise<Result> {
    const { signal } = this.#context;
    return new Promise((resolve, reject) => {
      const stop = (): void => reject(signal.reason);
      const fail = (error: unknown): void =>
        reject(
          error instanceof LowbitError || error instanceof HelpFailed || signal.aborted
            ? error
            : new LowbitError('QUEUE_FAILED', `The queue failed: ${messageOf(error)}`),
        );
      if (signal.aborted) stop();
      signal.addEventListener('abort', stop, { once: true });
      void work.then(resolve, fail).finally(() => signal.removeEventListener('abort', stop));
    });
  }

  async #countWorkers(): Promise<number> {
    const count = (await this.#context.tickets.workers())?.length ?? Math.max(2, this.#totals.size);
    if (count === 0 && !this.#isAlone)
      this.#context.notify(
        `No worker is connected to ${this.connection.host}. Waiting for one: start it with "lowbit worker".`,
      );
    this.#isAlone = count === 0;
    return count;
  }

  #count({
    worker,
    kernels,
    seconds,
    fetchedBytes,
    storedBytes,
  }: Parameters<BatchContext['onDone']>[0]): void {
    const name = printable(worker);
    const own = this.#totals.get(name) ?? { tasks: 0, seconds: 0, fetchedBytes: 0, storedBytes: 0 };
    this.#totals.set(name, {
      tasks: own.tasks + 1,
      storedBytes: own.storedBytes + storedBytes,
      seconds: own.seconds + seconds,
      fetchedBytes: own.fetchedBytes + fetchedBytes,
    });
    if (kernels !== this.#kernels)
      this.warnings.add(
        `Some workers used ${printable(kernels)} kernels, and this machine ${this.#kernels}. The model is as good, but a local run may give other bytes.`,
      );
  }

  async #refuse(worker: string, message: string): Promise<void> {
    const refusal = printable(`The worker ${worker} refused the job: ${message}`);
    if (!this.#refusers.has(worker)) this.#context.notify(refusal);
    this.#refusers.add(worker);
    const connected = await this.#context.tickets.workers();
    if (connected?.length && connected.every((name) => this.#refusers.has(name)))
      throw new LowbitError('QUEUE_FAILED', refusal);
  }
}
