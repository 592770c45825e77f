// The public face of a loaded model.
import type { ImageInput } from '../io/images.js';
import type { RecommendedSampling } from '../models/recommended-sampling.js';
import type { ChatMessage, ChatOptions } from './chat.js';
import type { GenerateOptions } from './generate-options.js';
import type { TokenStream } from './pieces.js';
import type { TextInput } from './text-inputs.js';
import type { TextOptions } from './text-tasks.js';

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
  /** Classifiers only: the logits of `labels` for each text, pair of texts or image. Longer texts are cut. */
  classify(inputs: readonly (TextInput | ImageInput)[], options?: TextOptions): Promise<Float32Array[]>;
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
