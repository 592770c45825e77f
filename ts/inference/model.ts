// The public face of a loaded model.
import { resolve } from 'node:path';
import { onAbort } from '../common/abort.js';
import { checkFlag, checkInteger, checkOptions, checkString, invalidArgument } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import { LIMITS } from '../common/limits.js';
import type { JobOptions } from '../common/progress.js';
import { type CacheFormat, checkCacheFormat } from '../formats/cache.js';
import type { Conversation } from '../io/chat-template.js';
import { MAX_ENCODE_LENGTH, Tokenizer } from '../io/tokenizer.js';
import { missingTokenizer } from '../models/encoder.js';
import { type OpenedModel, openModel } from '../models/open.js';
import type { RecommendedSampling } from '../models/recommended-sampling.js';
import { endTokens } from '../models/special-tokens.js';
import { freeAddressSpace } from '../native/address-space.js';
import {
  checkEngineOptions,
  Engine,
  ENGINE_OPTIONS,
  type EngineOptions,
  memoryOf,
} from '../native/engine.js';
import type { PageLayout } from '../native/operations.js';
import { DenseLayers } from '../runtime/dense-layers.js';
import { onCapableDevice } from '../runtime/devices.js';
import { Image, SMALLEST_IMAGE, usualImageFolder } from '../runtime/image-cache.js';
import { Network } from '../runtime/network.js';
import { pagesNeeded } from '../runtime/page-pool.js';
import { type ChatMessage, type ChatOptions, checkMessages, isConversation, toConversation } from './chat.js';
import { Completer } from './completer.js';
import { checkGenerateOptions, type GenerateOptions, type GenerationSettings } from './generate-options.js';
import type { DraftModel } from './model-drafter.js';
import type { TokenStream } from './pieces.js';
import { type SchedulerLimits, tokensPerPass } from './policy.js';
import { Scheduler } from './scheduler.js';
import type { TextInput } from './text-inputs.js';
import { type Task, tasksOf, type TextOptions, TextTasks } from './text-tasks.js';
import { streamOf } from './token-stream.js';

export interface LoadOptions extends EngineOptions, JobOptions {
  /** Sequences that share a forward pass. Defaults to 32. */
  maxBatch?: number;
  /** Requests that may wait beyond those, before `QUEUE_FULL`. Defaults to 1024. */
  maxQueue?: number;
  /** The most memory that the KV cache may grow to. Defaults to a quarter of what the process may use, or of the GPU's. */
  maxCacheBytes?: number;
  /** Defaults to the format that the model was saved with, `float32` for a float checkpoint, and `float16` for another tool's. */
  kvCache?: CacheFormat;
  /**
   * The folder that keeps a quantized model's repacked weights, for later loads to map, or false. Defaults to
   * `LOWBIT_CACHE` or `~/.cache/lowbit`, for models of 64 MiB or more.
   */
  imageCache?: string | false;
  /** Whether requests share the KV pages of a common prefix, and leave them for later ones. Defaults to true. */
  prefixCache?: boolean;
  /**
   * Where guesses at the next tokens come from, which a pass checks several at a time: `ngram`, the default, for repeats
   * of the context; a smaller model with the same vocabulary, loaded or by its name; or false. The output is the same.
   */
  draft?: 'ngram' | (string & {}) | Model | false;
  /** Is given each of the model's `warnings`. Defaults to `process.emitWarning`. */
  onWarning?: (message: string) => void;
}

export type TokenIds = readonly number[] | Int32Array | Uint32Array | Uint16Array;

/** Text, token ids, or messages for the model's chat template. */
export type Prompt = string | TokenIds | readonly ChatMessage[];

export interface ModelStats {
  running: number;
  waiting: number;
  /** Held by sequences now. */
  cacheBytes: number;
  /** Kept for later requests, until sequences need the room. */
  prefixBytes: number;
  maxCacheBytes: number;
}

export interface Model extends AsyncDisposable {
  /** The longest sequence that the model and its KV cache allow. */
  readonly contextLength: number;
  readonly vocabularySize: number;
  /** From the checkpoint's generation_config.json. `generate` follows it only when it is passed as options. */
  readonly recommendedSampling: Readonly<RecommendedSampling>;
  /** What the checkpoint holds that lowbit does not know, or does not follow. */
  readonly warnings: readonly string[];
  /** A classifier's, in the order of its logits. Empty for other models. */
  readonly labels: readonly string[];
  /** What an embedder or a reranker may put before its texts, by name. */
  readonly prompts: Readonly<Record<string, string>>;
  /** Streams a continuation. Concurrent calls share forward passes. Work starts at the first `next()`. */
  generate(prompt: Prompt, options?: GenerateOptions): TokenStream;
  /** One row of `vocabularySize` values for each token. */
  logits(ids: TokenIds, options?: { signal?: AbortSignal }): Promise<Float32Array>;
  /** Embedders only: a vector for each text, pooled and normalised as the checkpoint says. Longer texts are cut. */
  embed(texts: readonly string[], options?: TextOptions): Promise<Float32Array[]>;
  /** Classifiers only: the logits of `labels` for each text, or pair of texts. Longer ones are cut. */
  classify(inputs: readonly TextInput[], options?: TextOptions): Promise<Float32Array[]>;
  /** Rerankers only: the head's raw scores, in the documents' order. Higher is more relevant. */
  rerank(query: string, documents: readonly string[], options?: TextOptions): Promise<number[]>;
  /** With the special tokens that the tokenizer adds to a prompt. */
  encode(text: string, options?: { signal?: AbortSignal }): Promise<number[]>;
  /** Through the model's chat template. The text of a control token inside a message stays text. */
  encodeChat(messages: readonly ChatMessage[], options?: ChatOptions): Promise<number[]>;
  decode(ids: TokenIds): string;
  /** What a token adds in the middle of a text, which may be part of a character. A special token gives its name. */
  tokenBytes(id: number): Uint8Array;
  stats(): ModelStats;
  /** Fails the requests under way with `DISPOSED`, and frees memory and threads. Harmless twice. `await using` calls it. */
  dispose(): Promise<void>;
}

function imageOf(
  { checkpoint, manifest, foreign }: OpenedModel,
  engine: Engine,
  options: LoadOptions,
): Image | undefined {
  const { imageCache: folder = checkpoint.bytes >= SMALLEST_IMAGE && usualImageFolder(), signal } = options;
  return folder && (manifest || foreign) ? new Image(resolve(folder), engine, checkpoint, signal) : undefined;
}

export async function loadModel(folderOrName: string, options: LoadOptions = {}): Promise<Model> {
  checkOptions(options, [
    ...ENGINE_OPTIONS,
    'maxBatch',
    'maxQueue',
    'maxCacheBytes',
    'kvCache',
    'imageCache',
    'prefixCache',
    'draft',
    'onWarning',
    'onProgress',
    'signal',
  ]);
  checkCacheFormat(options.kvCache);
  const limits: SchedulerLimits = {
    maxBatch: checkInteger('maxBatch', options.maxBatch ?? 32, 1, 1024),
    maxQueue: checkInteger('maxQueue', options.maxQueue ?? 1024, 0, 65_536),
  };
  if (options.maxCacheBytes !== undefined) checkInteger('maxCacheBytes', options.maxCacheBytes, 1, 2 ** 42);
  if (options.imageCache !== undefined && options.imageCache !== false)
    checkString('imageCache', options.imageCache);
  const { prefixCache = true, draft = 'ngram' } = options;
  checkFlag('prefixCache', prefixCache);
  if (draft !== false && !(draft instanceof LoadedModel) && (typeof draft !== 'string' || draft === ''))
    throw invalidArgument('draft', "'ngram', a model or false", draft);
  checkEngineOptions(options);
  const opened = await openModel(folderOrName, options);
  const { architecture, sentences } = opened;
  const engine = new Engine(onCapableDevice(options, opened));
  const cacheBytes = options.maxCacheBytes ?? Math.floor(memoryOf(engine.device) / 4);
  const { onWarning = (message): void => process.emitWarning(message, 'LowbitWarning') } = options;
  // The tokenizer is built in its worker while the weights load. If it fails, they stop.
  const stopping = new AbortController();
  const ignoreAbort = onAbort(options.signal, () => stopping.abort(options.signal!.reason));
  const tokenizing = Tokenizer.load(opened.checkpoint.tokenizerFiles ?? opened.checkpoint.folder, options);
  tokenizing.catch((error: unknown) => stopping.abort(error));
  let dense: DenseLayers | undefined;
  let network: Network | undefined;
  let ownDraft: Model | undefined;
  try {
    for (const warning of opened.warnings) onWarning(warning);
    const cachePages = (layout: PageLayout): number => {
      const { pageBytes } = layout;
      const least = pageBytes * pagesNeeded(layout, { tokens: 1 });
      // The weights are in memory by now. The rest of the address space is for activations and the host's own needs.
      const mappable =
        options.maxCacheBytes === undefined ? Math.max(freeAddressSpace() / 4, least) : Infinity;
      if (cacheBytes < least)
        throw invalidArgument(
          'maxCacheBytes',
          `at least ${least === pageBytes ? 'one page of ' : ''}${least} bytes`,
          cacheBytes,
        );
      const longest = { tokens: architecture.context, ahead: tokensPerPass(architecture.kind === 'encoder') };
      return Math.min(
        Math.floor(Math.min(cacheBytes, mappable) / pageBytes),
        (pagesNeeded(layout, longest) + layout.windows.length) * limits.maxBatch,
      );
    };
    dense = await DenseLayers.load(engine, sentences?.dense ?? []);
    const hiddenToo = architecture.kind === 'decoder' && tasksOf(architecture, sentences).includes('embed');
    const settings = { ...options, signal: stopping.signal };
    const image = imageOf(opened, engine, settings);
    network = await Network.load(engine, opened, architecture, { ...settings, cachePages, hiddenToo, image });
    const tokenizer = await tokenizing;
    opened.warnings.push(...(tokenizer?.warnings ?? []));
    for (const warning of tokenizer?.warnings ?? []) onWarning(warning);
    if (typeof draft === 'string' && draft !== 'ngram')
      ownDraft = await loadModel(draft, { ...options, kvCache: undefined, draft: false });
    const given = (ownDraft ?? draft) as Generating['draft'];
    return new LoadedModel(opened, network, dense, tokenizer, limits, {
      prefixCache,
      draft: given,
      ownDraft,
    });
  } catch (error) {
    await Promise.allSettled([
      engine.close(),
      ownDraft?.dispose(),
      tokenizing.then((tokenizer) => tokenizer?.dispose()),
    ]);
    dense?.release();
    network?.release();
    throw error;
  } finally {
    ignoreAbort();
  }
}

/** Memory and the engine's threads go with the last reference to a model, but a worker thread does not. */
const undisposed = new FinalizationRegistry<Completer>((completer) => void completer.stop(disposed()));

interface Generating {
  prefixCache: boolean;
  draft: 'ngram' | LoadedModel | false;
  /** The draft, if it was loaded for this model alone. */
  ownDraft: Model | undefined;
}

class LoadedModel implements Model {
  readonly contextLength: number;
  readonly vocabularySize: number;
  readonly recommendedSampling: Readonly<RecommendedSampling>;
  readonly warnings: readonly string[];
  readonly labels: readonly string[];
  readonly prompts: Readonly<Record<string, string>>;
  readonly #folder: string;
  readonly #tasks: readonly Task[];
  readonly #texts: TextTasks | undefined;
  readonly #dense: DenseLayers;
  readonly #network: Network;
  readonly #scheduler: Scheduler;
  readonly #tokenizer: Tokenizer | undefined;
  readonly #completer: Completer;
  readonly #ownDraft: Model | undefined;
  readonly #bytes: number;
  #disposal: Promise<void> | undefined;

  constructor(
    opened: OpenedModel,
    network: Network,
    dense: DenseLayers,
    tokenizer: Tokenizer | undefined,
    limits: SchedulerLimits,
    { prefixCache, draft, ownDraft }: Generating,
  ) {
    const { architecture, sentences } = opened;
    const isEncoder = architecture.kind === 'encoder';
    this.contextLength = network.cache.longestSequence(
      isEncoder ? sentences!.maxTokens : architecture.context,
      tokensPerPass(isEncoder),
    );
    this.vocabularySize = opened.architecture.vocabulary;
    this.recommendedSampling = Object.freeze(opened.sampling);
    this.warnings = opened.warnings;
    this.#folder = opened.checkpoint.folder;
    this.#network = network;
    this.#scheduler = new Scheduler(network, limits);
    this.labels = Object.freeze([...(architecture.classifier?.labels ?? [])]);
    this.prompts = Object.freeze({ ...sentences?.prompts });
    this.#tasks = tasksOf(architecture, sentences);
    this.#dense = dense;
    const maxTokens = Math.min(sentences?.maxTokens ?? 0, this.contextLength);
    this.#texts =
      sentences && new TextTasks(this.#scheduler, limits, architecture, { ...sentences, maxTokens }, dense);
    this.#tokenizer = tokenizer;
    this.#bytes = opened.checkpoint.bytes;
    this.#ownDraft = ownDraft;
    this.#completer = new Completer(network, {
      tokenizer,
      endTokens: endTokens(opened, tokenizer?.endTokens ?? []),
      prefixCache,
      draft: draft instanceof LoadedModel ? draft.#asDraftFor(this) : draft,
    });
    undisposed.register(this, this.#completer);
  }

  generate(prompt: Prompt, options: GenerateOptions = {}): TokenStream {
    return streamOf(this.#scheduler, async (closing) => {
      this.#checkOpen('generate');
      const settings = checkGenerateOptions(options, this.vocabularySize);
      const { stops, answer, toolUse, signal } = settings;
      if (stops.length > 0 || answer || toolUse) this.#requireTokenizer();
      const ignoreAbort = onAbort(signal, () => closing.abort(signal!.reason));
      try {
        const tokens = this.#checkSequence(await this.#tokensOf(prompt, options, settings, closing.signal));
        this.#checkOpen();
        // The last token is never fed back, so it needs no position.
        settings.maxTokens = Math.min(settings.maxTokens, this.contextLength - tokens.length + 1);
        return await this.#completer.complete(tokens, typeof prompt === 'string', settings, closing.signal);
      } finally {
        ignoreAbort();
      }
    });
  }

  async logits(ids: TokenIds, options: { signal?: AbortSignal } = {}): Promise<Float32Array> {
    this.#checkOpen('logits');
    checkOptions(options, ['signal']);
    return this.#scheduler.outputsOf(this.#checkSequence(ids), options.signal);
  }

  async embed(texts: readonly string[], options: TextOptions = {}): Promise<Float32Array[]> {
    this.#checkOpen('embed');
    return this.#texts!.embed(this.#requireTokenizer(), texts, options);
  }

  async classify(inputs: readonly TextInput[], options: TextOptions = {}): Promise<Float32Array[]> {
    this.#checkOpen('classify');
    return this.#texts!.classify(this.#requireTokenizer(), inputs, options);
  }

  async rerank(query: string, documents: readonly string[], options: TextOptions = {}): Promise<number[]> {
    this.#checkOpen('rerank');
    return this.#texts!.rerank(this.#requireTokenizer(), query, documents, options);
  }

  async encode(text: string, options: { signal?: AbortSignal } = {}): Promise<number[]> {
    this.#checkOpen();
    checkOptions(options, ['signal']);
    if (typeof text !== 'string') throw invalidArgument('text', 'a string', text);
    return Array.from(await this.#requireTokenizer().encode(text, options));
  }

  async encodeChat(messages: readonly ChatMessage[], options: ChatOptions = {}): Promise<number[]> {
    this.#checkOpen();
    const conversation = this.#conversationOf(messages, options);
    return Array.from(await this.#requireTokenizer().encodeChat(conversation, { signal: options.signal }));
  }

  decode(ids: TokenIds): string {
    this.#checkOpen();
    return this.#requireTokenizer().decode(this.#checkIds(ids));
  }

  tokenBytes(id: number): Uint8Array {
    this.#checkOpen();
    return this.#requireTokenizer().bytesOf(checkInteger('the token', id, 0, this.vocabularySize - 1));
  }

  stats(): ModelStats {
    const { usedPages, idlePages, capacity, pageBytes } = this.#network.cache;
    return {
      ...this.#scheduler.load,
      cacheBytes: usedPages * pageBytes,
      prefixBytes: idlePages * pageBytes,
      maxCacheBytes: capacity * pageBytes,
    };
  }

  dispose(): Promise<void> {
    return (this.#disposal ??= this.#release());
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.dispose();
  }

  async #release(): Promise<void> {
    await Promise.all([
      this.#scheduler.close(disposed()),
      this.#completer.stop(disposed()),
      this.#ownDraft?.dispose(),
    ]);
    await this.#network.engine.close();
    this.#network.release();
    this.#dense.release();
  }

  #asDraftFor(larger: LoadedModel): DraftModel {
    for (const model of [this, larger]) model.#checkOpen('generate');
    const refuse = (reason: string): never => {
      throw new LowbitError(
        'UNSUPPORTED_MODEL',
        `${this.#folder} cannot draft for ${larger.#folder}: ${reason}.`,
      );
    };
    if (this.#network.cache.layout.statePages > 0) refuse('a recurrent state cannot take back a wrong guess');
    if (!this.#requireTokenizer().sharesTokensWith(larger.#requireTokenizer()))
      refuse('their vocabularies differ');
    return {
      scheduler: this.#scheduler,
      contextLength: this.contextLength,
      sharedVocabulary: Math.min(this.vocabularySize, larger.vocabularySize),
      cost: Math.min(0.3, this.#bytes / larger.#bytes),
    };
  }

  #checkOpen(task?: Task): void {
    if (this.#disposal) throw disposed();
    if (task === undefined || this.#tasks.includes(task)) return;
    const { kind, classifier } = this.#network.architecture;
    const plain = kind === 'encoder' ? 'an encoder' : 'a decoder';
    const what = classifier
      ? `a classifier with ${this.labels.length > 1 ? `${this.labels.length} labels` : 'one score'}`
      : plain;
    const own = this.#tasks.map((name) => `${name}()`).join(' and ');
    throw new LowbitError('UNSUPPORTED_MODEL', `${this.#folder} is ${what}, so it has ${own} instead.`);
  }

  #requireTokenizer(): Tokenizer {
    return this.#tokenizer ?? missingTokenizer(this.#folder);
  }

  async #tokensOf(
    prompt: Prompt,
    { template, variables }: GenerateOptions,
    settings: GenerationSettings,
    closing: AbortSignal,
  ): Promise<TokenIds> {
    if (!isConversation(prompt) && (template ?? variables) !== undefined)
      throw invalidArgument('the prompt', 'messages, since template or variables are given', prompt);
    if (typeof prompt !== 'string' && !isConversation(prompt)) return prompt;
    if (prompt === '') throw invalidArgument('the prompt', 'not empty', prompt);
    let given: string | Conversation;
    if (typeof prompt === 'string') {
      this.#checkTextLength((given = prompt).length);
    } else {
      checkMessages(prompt);
      const [messages, tools] = this.#completer.chatFor(prompt, settings);
      given = this.#conversationOf(messages, { ...tools, template, variables });
    }
    const tokenizer = this.#requireTokenizer();
    settings.signal?.throwIfAborted();
    const ids = await tokenizer.encodePrompt(given, this.contextLength, closing);
    if (typeof ids === 'number') throw this.#tooLong(`at least ${ids} tokens`);
    return ids;
  }

  #conversationOf(messages: readonly ChatMessage[], options: ChatOptions): Conversation {
    const { conversation, length } = toConversation(messages, options);
    this.#checkTextLength(length);
    return conversation;
  }

  #checkTextLength(characters: number): void {
    const most = Math.min(this.contextLength * LIMITS.charactersPerToken, MAX_ENCODE_LENGTH);
    if (characters > most) throw this.#tooLong(`${characters} characters`);
  }

  #tooLong(size: string): LowbitError {
    const cause =
      this.#tasks.includes('generate') && this.contextLength < this.#network.architecture.context
        ? ' that maxCacheBytes allows'
        : '';
    return new LowbitError(
      'LIMIT_EXCEEDED',
      `The prompt has ${size}, more than the context of ${this.contextLength} tokens${cause}.`,
    );
  }

  #checkIds(ids: TokenIds): number[] {
    if (!Array.isArray(ids) && !ArrayBuffer.isView(ids))
      throw invalidArgument('the tokens', 'an array of ids', ids);
    return Array.from(ids, (id, index) => checkInteger(`token ${index}`, id, 0, this.vocabularySize - 1));
  }

  #checkSequence(ids: TokenIds): number[] {
    if (ids?.length > this.contextLength) throw this.#tooLong(`${ids.length} tokens`);
    const tokens = this.#checkIds(ids);
    if (tokens.length === 0) throw invalidArgument('the prompt', 'not empty', ids);
    return tokens;
  }
}

function disposed(): LowbitError {
  return new LowbitError('DISPOSED', 'The model has been disposed of.');
}
