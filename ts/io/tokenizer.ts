import { resolve } from 'node:path';
import { LowbitError, messageOf } from '../common/errors.js';
import { WorkerClient } from '../common/worker-client.js';
import type { Conversation } from './chat-template.js';
import type { Detokenizer, TextStream, Vocabulary } from './detokenizer.js';
import type { Description, Request } from './tokenizer-worker.js';
import { readTokenizerFiles, type TokenizerFiles } from './tokenizer/files.js';
import type { Encoded } from './tokenizer/pairs.js';
import { startsOf } from './tokenizer/starts.js';

export type { Encoded, TextStream };

/** In UTF-16 code units. */
export const MAX_ENCODE_LENGTH = 2 ** 25;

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
  /** The sources of all its chat templates, joined. */
  templateText = '';
  /** The ids of the tokens that are not learnt, by their text. */
  addedTokens: ReadonlyMap<string, number> = new Map();
  readonly #files: TokenizerFiles;
  readonly #worker: WorkerClient<Request>;
  #detokenizer: Detokenizer | undefined;

  private constructor(files: TokenizerFiles) {
    this.#files = files;
    this.#worker = new WorkerClient('#tokenizer-worker', files, `The tokenizer of ${files.folder}`, true);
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
        tokenizer.#worker.ask<Description>({ kind: 'describe' }, signal),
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
    return this.#worker.ask({ kind: 'encode', text, specialTokens, limit: Infinity }, signal);
  }

  /** Many texts in one trip to the worker, each cut so that with its special tokens it has at most `maxTokens`. */
  async encodeEach(texts: readonly string[], maxTokens: number, signal?: AbortSignal): Promise<number[][]> {
    this.#requireOpen();
    return this.#worker.ask({ kind: 'each', texts, maxTokens }, signal);
  }

  /** The same for pairs of texts, which lose their ends. */
  async encodePairs(
    pairs: readonly (readonly [string, string])[],
    maxTokens: number,
    signal?: AbortSignal,
  ): Promise<Encoded[]> {
    this.#requireOpen();
    return this.#worker.ask({ kind: 'pairs', pairs, maxTokens }, signal);
  }

  /** Through the checkpoint's chat template. */
  async encodeChat(
    conversation: Conversation,
    { signal }: { signal?: AbortSignal } = {},
  ): Promise<Int32Array> {
    this.#requireOpen();
    return this.#worker.ask({ kind: 'chat', conversation, limit: Infinity }, signal);
  }

  /** Gives up early on a prompt of more than `limit` tokens, with a number past the limit that its tokens reach. */
  async encodePrompt(
    prompt: string | Conversation,
    limit: number,
    signal?: AbortSignal,
  ): Promise<Int32Array | number> {
    this.#requireOpen();
    if (typeof prompt !== 'string')
      return this.#worker.ask({ kind: 'chat', conversation: prompt, limit }, signal);
    for (const [text, enough] of startsOf(prompt, limit)) {
      const atLeast = await this.#worker.ask<number>({ kind: 'count', text, limit: enough }, signal);
      if (atLeast > enough) return atLeast;
      this.#requireOpen();
    }
    return this.#worker.ask({ kind: 'encode', text: prompt, specialTokens: true, limit }, signal);
  }

  get detokenizer(): Detokenizer {
    return this.#requireOpen();
  }

  /** A special token gives its name. */
  bytesOf(id: number): Uint8Array {
    const bytes = this.#requireOpen().bytesOf(id);
    if (bytes.length > 0) return Uint8Array.from(bytes);
    return new TextEncoder().encode([...this.addedTokens].find(([, own]) => own === id)?.[0]);
  }

  /** Whether the ids of learnt tokens mean the same to both. Models of one family differ in the tokens they add. */
  sharesTokensWith(other: Tokenizer): boolean {
    const [own, theirs] = [this, other].map((one) => one.#requireOpen().vocabulary) as [
      Vocabulary,
      Vocabulary,
    ];
    const textOf = ({ text, offsets }: Vocabulary, id: number): string =>
      text.slice(offsets[id], offsets[id + 1]);
    return own.added.every(
      (isAdded, id) => isAdded || theirs.added[id] !== 0 || textOf(own, id) === textOf(theirs, id),
    );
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
    this.#detokenizer = undefined;
    await this.#worker.stop(this.#disposed());
  }

  #disposed(): LowbitError {
    return new LowbitError('DISPOSED', `The tokenizer of ${this.#files.folder} has been disposed.`);
  }

  #requireOpen(): Detokenizer {
    if (!this.#detokenizer) throw this.#disposed();
    return this.#detokenizer;
  }
}
