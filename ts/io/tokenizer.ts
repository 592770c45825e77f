import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import { Worker } from 'node:worker_threads';
import { onAbort } from '../common/abort.js';
import { LowbitError, messageOf } from '../common/errors.js';
import type { Conversation } from './chat-template.js';
import type { Detokenizer, TextStream } from './detokenizer.js';
import type { Description, Order, Reply, Request } from './tokenizer-worker.js';
import { readTokenizerFiles, type TokenizerFiles } from './tokenizer/files.js';
import type { Encoded } from './tokenizer/pairs.js';
import { startsOf } from './tokenizer/starts.js';

export type { Encoded, TextStream };

/** In UTF-16 code units. */
export const MAX_ENCODE_LENGTH = 2 ** 25;

interface Waiting {
  resolve(value: unknown): void;
  reject(error: unknown): void;
}

/** Encodes in a worker thread, where requests take turns, and decodes on the caller's. */
export class Tokenizer {
  /** Those that end generation by the word of the tokenizer's files. */
  endTokens: readonly number[] = [];
  /** Its BOS token, or else its EOS token. */
  startToken: number | undefined;
  /** Settings that are not followed. */
  warnings: readonly string[] = [];
  /** Whether a text that is too long loses its start, and not its end. */
  keepsEnd = false;
  /** How many special tokens follow a text. */
  closingTokens = 0;
  hasChatTemplate = false;
  readonly #files: TokenizerFiles;
  readonly #waiting = new Map<number, Waiting>();
  #requests = 0;
  #worker: Worker | undefined;
  #detokenizer: Detokenizer | undefined;

  private constructor(files: TokenizerFiles) {
    this.#files = files;
  }

  /** Undefined when the folder has no tokenizer files. The folder is not read again. */
  static async load(
    source: string | TokenizerFiles,
    { signal }: { signal?: AbortSignal } = {},
  ): Promise<Tokenizer | undefined> {
    const files = typeof source === 'string' ? await readTokenizerFiles(resolve(source)) : source;
    if (!files) return undefined;
    const tokenizer = new Tokenizer(files);
    try {
      const [{ vocabulary, ...facts }, { Detokenizer }] = await Promise.all([
        tokenizer.#ask<Description>({ kind: 'describe' }, signal),
        import('./detokenizer.js'),
      ]);
      tokenizer.#detokenizer = new Detokenizer(vocabulary);
      return Object.assign(tokenizer, facts);
    } catch (error) {
      await tokenizer.dispose();
      if (error instanceof LowbitError || signal?.aborted) throw error;
      throw new LowbitError(
        'UNSUPPORTED_MODEL',
        `Cannot use the tokenizer in ${files.folder}: ${messageOf(error)}.`,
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
    return this.#ask({ kind: 'encode', text, specialTokens, limit: Infinity }, signal);
  }

  /** Many texts in one trip to the worker, each cut so that with its special tokens it has at most `maxTokens`. */
  async encodeEach(texts: readonly string[], maxTokens: number, signal?: AbortSignal): Promise<number[][]> {
    this.#requireOpen();
    return this.#ask({ kind: 'each', texts, maxTokens }, signal);
  }

  /** The same for pairs of texts, which lose their ends. */
  async encodePairs(
    pairs: readonly (readonly [string, string])[],
    maxTokens: number,
    signal?: AbortSignal,
  ): Promise<Encoded[]> {
    this.#requireOpen();
    return this.#ask({ kind: 'pairs', pairs, maxTokens }, signal);
  }

  /** Through the checkpoint's chat template. */
  async encodeChat(
    conversation: Conversation,
    { signal }: { signal?: AbortSignal } = {},
  ): Promise<Int32Array> {
    this.#requireOpen();
    return this.#ask({ kind: 'chat', conversation, limit: Infinity }, signal);
  }

  /** Gives up early on a prompt of more than `limit` tokens, with a number past the limit that its tokens reach. */
  async encodePrompt(
    prompt: string | Conversation,
    limit: number,
    signal?: AbortSignal,
  ): Promise<Int32Array | number> {
    this.#requireOpen();
    if (typeof prompt !== 'string') return this.#ask({ kind: 'chat', conversation: prompt, limit }, signal);
    for (const [text, enough] of startsOf(prompt, limit)) {
      const atLeast = await this.#ask<number>({ kind: 'count', text, limit: enough }, signal);
      if (atLeast > enough) return atLeast;
      this.#requireOpen();
    }
    return this.#ask({ kind: 'encode', text: prompt, specialTokens: true, limit }, signal);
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
    return new LowbitError('DISPOSED', `The tokenizer of ${this.#files.folder} has been disposed.`);
  }

  #requireOpen(): Detokenizer {
    if (!this.#detokenizer) throw this.#disposed();
    return this.#detokenizer;
  }

  async #ask<T>(request: Request, signal: AbortSignal | undefined): Promise<T> {
    signal?.throwIfAborted();
    const id = this.#requests++;
    const worker = (this.#worker ??= this.#startWorker());
    worker.postMessage({ id, request } satisfies Order);
    worker.ref();
    const ignoreAbort = onAbort(signal, () => {
      worker.postMessage({ id } satisfies Order);
      this.#take(id)?.reject(signal!.reason);
    });
    try {
      return await new Promise<T>((resolve, reject) => this.#waiting.set(id, { resolve, reject }));
    } finally {
      ignoreAbort();
    }
  }

  /** Undefined for a request that was cancelled. */
  #take(id: number): Waiting | undefined {
    const waiting = this.#waiting.get(id);
    this.#waiting.delete(id);
    if (this.#waiting.size === 0) this.#worker?.unref();
    return waiting;
  }

  #startWorker(): Worker {
    const script = createRequire(import.meta.url).resolve('#tokenizer-worker');
    // A worker would inherit flags such as --input-type, with which it cannot start from a file.
    const worker = new Worker(script, { workerData: this.#files, execArgv: [] });
    worker.on('message', (reply: Reply) => {
      const waiting = this.#take(reply.id);
      if ('value' in reply) waiting?.resolve(reply.value);
      else waiting?.reject(new LowbitError(reply.code, reply.message));
    });
    worker.on('error', (error: NodeJS.ErrnoException) => {
      if (worker !== this.#worker) return;
      const code = error.code === 'ERR_WORKER_OUT_OF_MEMORY' ? 'OUT_OF_MEMORY' : 'IO_FAILED';
      const message = `The tokenizer of ${this.#files.folder} stopped: ${error.message}.`;
      this.#dropWorker(new LowbitError(code, message, { cause: error }));
    });
    return worker;
  }

  /** The next request, if any is allowed, starts another. */
  #dropWorker(reason: LowbitError): void {
    this.#worker = undefined;
    for (const waiting of this.#waiting.values()) waiting.reject(reason);
    this.#waiting.clear();
  }
}
