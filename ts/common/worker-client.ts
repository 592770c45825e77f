import { createRequire } from 'node:module';
import { Worker } from 'node:worker_threads';
import { onAbort } from './abort.js';
import { type ErrorCode, LowbitError } from './errors.js';

/** Without a request, it cancels the earlier one. */
export interface Order<Request> {
  id: number;
  request?: Request;
}

export type Reply = { id: number } & ({ value: unknown } | { code: ErrorCode; message: string });

interface Waiting {
  resolve(value: unknown): void;
  reject(error: unknown): void;
}

/** Asks a worker thread, which starts at the first request and keeps the process alive only while one waits. */
export class WorkerClient<Request> {
  readonly #waiting = new Map<number, Waiting>();
  #requests = 0;
  #worker: Worker | undefined;

  /** `script` is one of package.json's imports. `subject` begins a sentence about the worker. */
  constructor(
    private readonly script: string,
    private readonly workerData: unknown,
    private readonly subject: string,
  ) {}

  async ask<T>(request: Request, signal?: AbortSignal): Promise<T> {
    signal?.throwIfAborted();
    const id = this.#requests++;
    const worker = (this.#worker ??= this.#start());
    worker.postMessage({ id, request } satisfies Order<Request>);
    worker.ref();
    const ignoreAbort = onAbort(signal, () => {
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
    this.#worker = undefined;
    for (const waiting of this.#waiting.values()) waiting.reject(reason);
    this.#waiting.clear();
    await worker?.terminate();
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
    const worker = new Worker(path, { workerData: this.workerData, execArgv: [] });
    worker.on('message', (reply: Reply) => {
      const waiting = this.#take(reply.id);
      if ('value' in reply) waiting?.resolve(reply.value);
      else waiting?.reject(new LowbitError(reply.code, reply.message));
    });
    worker.on('error', (error: NodeJS.ErrnoException) => {
      if (worker !== this.#worker) return;
      const code = error.code === 'ERR_WORKER_OUT_OF_MEMORY' ? 'OUT_OF_MEMORY' : 'IO_FAILED';
      void this.stop(new LowbitError(code, `${this.subject} stopped: ${error.message}.`, { cause: error }));
    });
    return worker;
  }
}
