import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import { Worker } from 'node:worker_threads';
import { unlessAborted } from '../common/abort.js';
import { LowbitError, messageOf } from '../common/errors.js';
import type { Conversation } from './chat-template.js';
import type { Detokenizer, TextStream, Vocabulary } from './detokenizer.js';
import { listFolder, VOCABULARY_FILES } from './layout.js';
import type { Reply, Request } from './tokenizer-worker.js';

export type { TextStream };

/** In UTF-16 code units. */
export const MAX_ENCODE_LENGTH = 2 ** 25;

interface Waiting {
  resolve(value: unknown): void;
  reject(error: Error): void;
}

/** Encodes in a worker thread, since that blocks for about a second a megabyte, and decodes on the caller's. */
export class Tokenizer {
  readonly #folder: string;
  readonly #waiting: Waiting[] = [];
  #worker: Worker | undefined;
  #detokenizer: Detokenizer | undefined;

  private constructor(folder: string) {
    this.#folder = folder;
  }

  /** Undefined when the folder has no tokenizer files. */
  static async load(folder: string): Promise<Tokenizer | undefined> {
    if (!(await listFolder(folder)).some((name) => VOCABULARY_FILES.includes(name))) return undefined;
    const tokenizer = new Tokenizer(resolve(folder));
    try {
      const [vocabulary, { Detokenizer }] = await Promise.all([
        tokenizer.#ask<Vocabulary>({ kind: 'vocabulary' }),
        import('./detokenizer.js'),
      ]);
      tokenizer.#detokenizer = new Detokenizer(vocabulary);
      return tokenizer;
    } catch (error) {
      await tokenizer.dispose();
      if (error instanceof LowbitError) throw error;
      throw new LowbitError(
        'UNSUPPORTED_MODEL',
        `Cannot use the tokenizer in ${folder}: ${messageOf(error)}.`,
      );
    }
  }

  /** `specialTokens` adds those of the tokenizer's template, such as BOS. Lone surrogates become U+FFFD. */
  async encode(
    text: string,
    { specialTokens = true, signal }: { specialTokens?: boolean; signal?: AbortSignal } = {},
  ): Promise<Int32Array> {
    this.#requireOpen();
    if (typeof text !== 'string')
      throw new LowbitError('INVALID_ARGUMENT', `Expected text, got ${typeof text}.`);
    if (text.length > MAX_ENCODE_LENGTH) {
      throw new LowbitError(
        'LIMIT_EXCEEDED',
        `Expected a text of at most ${MAX_ENCODE_LENGTH} characters, got ${text.length}.`,
      );
    }
    return unlessAborted(this.#ask({ kind: 'encode', text, specialTokens }), signal);
  }

  /** Many short texts in one trip to the worker, each with its special tokens. */
  async encodeEach(texts: readonly string[]): Promise<number[][]> {
    this.#requireOpen();
    return this.#ask({ kind: 'each', texts });
  }

  /** Through the checkpoint's chat template. */
  async encodeChat(
    conversation: Conversation,
    { signal }: { signal?: AbortSignal } = {},
  ): Promise<Int32Array> {
    this.#requireOpen();
    return unlessAborted(this.#ask({ kind: 'chat', conversation }), signal);
  }

  /** Skips special tokens and ids past the vocabulary. */
  decode(ids: ArrayLike<number>): string {
    const stream = this.stream([]);
    return Array.from(ids, (id) => stream.push(id)).join('') + stream.flush();
  }

  /** Text of the tokens that follow `context`, as they come. A piece never splits a character. */
  stream(context: ArrayLike<number>): TextStream {
    return this.#requireOpen().stream(context);
  }

  /** Fails the calls that are waiting. Streams already begun keep working. */
  async dispose(): Promise<void> {
    const worker = this.#worker;
    this.#detokenizer = undefined;
    this.#dropWorker(this.#disposed());
    await worker?.terminate();
  }

  #disposed(): LowbitError {
    return new LowbitError('DISPOSED', `The tokenizer of ${this.#folder} has been disposed.`);
  }

  #requireOpen(): Detokenizer {
    if (!this.#detokenizer) throw this.#disposed();
    return this.#detokenizer;
  }

  #ask<T>(request: Request): Promise<T> {
    return new Promise((resolve, reject) => {
      const worker = (this.#worker ??= this.#startWorker());
      worker.postMessage(request);
      worker.ref();
      this.#waiting.push({ resolve: resolve as Waiting['resolve'], reject });
    });
  }

  #startWorker(): Worker {
    const script = createRequire(import.meta.url).resolve('#tokenizer-worker');
    // A worker would inherit flags such as --input-type, with which it cannot start from a file.
    const worker = new Worker(script, { workerData: this.#folder, execArgv: [] });
    worker.on('message', (reply: Reply) => {
      if (worker !== this.#worker) return;
      const waiting = this.#waiting.shift()!;
      if (this.#waiting.length === 0) worker.unref();
      if ('value' in reply) waiting.resolve(reply.value);
      else waiting.reject(new LowbitError(reply.code, reply.message));
    });
    worker.on('error', (error: NodeJS.ErrnoException) => {
      if (worker !== this.#worker) return;
      const code = error.code === 'ERR_WORKER_OUT_OF_MEMORY' ? 'OUT_OF_MEMORY' : 'IO_FAILED';
      const message = `The tokenizer of ${this.#folder} stopped: ${error.message}.`;
      this.#dropWorker(new LowbitError(code, message, { cause: error }));
    });
    return worker;
  }

  /** The next request, if any is allowed, starts another. */
  #dropWorker(reason: LowbitError): void {
    this.#worker = undefined;
    for (const waiting of this.#waiting.splice(0)) waiting.reject(reason);
  }
}
