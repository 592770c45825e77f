import { createRequire } from 'node:module';
import { Worker } from 'node:worker_threads';
import { onAbort } from './abort.js';
import { type ErrorCode, LowbitError } from './errors.js';

/** Without a request, it cancels the earlier one. */
export interface Order<Request> {
  id: number;
  request?: Request;
}

/** To a worker that can be reused: what replaces its `workerData`, or nothing, so that it forgets what it has built. */
export interface Reset {
  setup: unknown;
}

export type Reply = { id: number } & ({ value: unknown } | { code: ErrorCode; message: string });

interface Waiting {
  resolve(value: unknown): void;
  reject(error: unknown): void;
}

/** In milliseconds. A start costs a tenth of a second, and jobs and models tend to follow one another at once. */
const SPARE_LIFETIME = 2000;
/** At most one for each script. */
const spares = new Map<string, { worker: Worker; expiry: NodeJS.Timeout }>();
/** One count for all clients, since a late answer may reach a worker's next client. */
let requests = 0;

function keepSpare(script: string, worker: Worker): void {
  const retire = (): void => {
    if (spares.get(script)?.worker === worker) spares.delete(script);
    void worker.terminate();
  };
  worker.removeAllListeners('message').removeAllListeners('error').on('error', retire);
  worker.postMessage({ setup: undefined } satisfies Reset);
  worker.unref();
  spares.set(script, { worker, expiry: setTimeout(retire, SPARE_LIFETIME).unref() });
}

function takeSpare(script: string, setup: unknown): Worker | undefined {
  const spare = spares.get(script);
  spares.delete(script);
  clearTimeout(spare?.expiry);
  spare?.worker.removeAllListeners('error').postMessage({ setup } satisfies Reset);
  return spare?.worker;
}

/** Asks a worker thread, which starts at the first request and keeps the process alive only while one waits. */
export class WorkerClient<Request> {
  readonly #waiting = new Map<number, Waiting>();
  /** Whether it may still be inside a request that nobody waits for. */
  #cancelled = false;
  #worker: Worker | undefined;

  /** `script` is one of package.json's imports. `subject` begins a sentence about the worker. */
  constructor(
    private readonly script: string,
    private readonly workerData: unknown,
    private readonly subject: string,
    private readonly isReusable = false,
  ) {}

  async ask<T>(request: Request, signal?: AbortSignal): Promise<T> {
    signal?.throwIfAborted();
    const id = requests++;
    const worker = (this.#worker ??= this.#start());
    worker.postMessage({ id, request } satisfies Order<Request>);
    worker.ref();
    const ignoreAbort = onAbort(signal, () => {
      this.#cancelled = true;
      worker.postMessage({ id } satisfies Order<Request>);
      this.#take(id)?.reject(signal!.reason);
    });
    try {
      return await new Promise<T>((resolve, reject) => this.#waiting.set(id, { resolve, reject }));
    } finally {
      ignoreAbort();
    }
  }

  /** Expects no answer, and starts no worker. */
  tell(request: Request): void {
    this.#worker?.postMessage({ id: -1, request } satisfies Order<Request>);
  }

  /** Fails the requests that are waiting. A later one starts another worker. */
  async stop(reason: LowbitError): Promise<void> {
    const worker = this.#worker;
    const isIdle = this.#waiting.size === 0 && !this.#cancelled;
    this.#worker = undefined;
    for (const waiting of this.#waiting.values()) waiting.reject(reason);
    this.#waiting.clear();
    if (worker && isIdle && this.isReusable && !spares.has(this.script)) keepSpare(this.script, worker);
    else await worker?.terminate();
  }

  /** Undefined for a request that was cancelled. */
  #take(id: number): Waiting | undefined {
    const waiting = this.#waiting.get(id);
    this.#waiting.delete(id);
    if (this.#waiting.size === 0) this.#worker?.unref();
    return waiting;
  }

  #start(): Worker {
    const path = createRequire(import.meta.url).resolve(this.script);
    // A worker would inherit flags such as --input-type, with which it cannot start from a file.
    const worker =
      takeSpare(this.script, this.workerData) ??
      new Worker(path, { workerData: this.workerData, execArgv: [] });
    worker.on('message', (reply: Reply) => {
      const waiting = this.#take(reply.id);
      if ('value' in reply) waiting?.resolve(reply.value);
      else waiting?.reject(new LowbitError(reply.code, reply.message));
    });
    worker.on('error', (error: NodeJS.ErrnoException) => {
      if (worker !== this.#worker) return;
      this.#worker = undefined;
      const code = error.code === 'ERR_WORKER_OUT_OF_MEMORY' ? 'OUT_OF_MEMORY' : 'IO_FAILED';
      void this.stop(new LowbitError(code, `${this.subject} stopped: ${error.message}.`, { cause: error }));
    });
    return worker;
  }
}
