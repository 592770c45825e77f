// Checks what a model is asked, and hands it to the scheduler.
import { onAbort } from '../common/abort.js';
import { checkInteger, checkOptions, invalidArgument } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import { LIMITS } from '../common/limits.js';
import type { Conversation } from '../io/chat-template.js';
import type { ImageInput } from '../io/images.js';
import { MAX_ENCODE_LENGTH, Tokenizer } from '../io/tokenizer.js';
import { missingTokenizer } from '../models/encoder.js';
import type { OpenedModel } from '../models/open.js';
import type { RecommendedSampling } from '../models/recommended-sampling.js';
import { endTokens } from '../models/special-tokens.js';
import { DenseLayers } from '../runtime/dense-layers.js';
import { Network } from '../runtime/network.js';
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
import type { Model, ModelStats, Prompt, TokenIds } from './model.js';

/** Memory and the engine's threads go with the last reference to a model, but a worker thread does not. */
const undisposed = new FinalizationRegistry<Completer>((completer) => void completer.stop(disposed()));

export interface Generating {
  prefixCache: boolean;
  draft: 'ngram' | LoadedModel | false;
  /** The draft, if it was loaded for this model alone. */
  ownDraft: Model | undefined;
}

export class LoadedModel implements Model {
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

  async classify(
    inputs: readonly (TextInput | ImageInput)[],
    options: TextOptions = {},
  ): Promise<Float32Array[]> {
    this.#checkOpen('classify');
    return this.#texts!.classify(this.#requireTokenizer(), inputs as readonly TextInput[], options);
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

export function disposed(): LowbitError {
  return new LowbitError('DISPOSED', 'The model has been disposed of.');
}
