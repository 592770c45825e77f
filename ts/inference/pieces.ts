// What `generate` streams.

export interface TokenLogprob {
  token: number;
  logprob: number;
}

export interface Usage {
  promptTokens: number;
  /** Those of the prompt that came from the prefix cache. */
  cachedTokens: number;
  completionTokens: number;
}

export interface ToolCall {
  id: string;
  name: string;
  arguments: Record<string, unknown>;
}

export interface GeneratedToken {
  token: number;
  /** Empty while a character or a stop string may be incomplete, and for special tokens, reasoning and tool calls. */
  text: string;
  /** What the model thinks before it answers, where that is kept apart. */
  reasoning?: string;
  /** With `n`: which completion this belongs to. */
  index?: number;
  /** With `logprobs`. It is the model's own: before penalties, biases, constraints and the temperature. */
  logprob?: number;
  /** With `logprobs`: that many of the likeliest tokens, best first. */
  topLogprobs?: TokenLogprob[];
  /** On a completion's last piece only. */
  finishReason?: 'stop' | 'length';
  /** On a completion's last piece only. */
  usage?: Usage;
  /** On a completion's last piece, if the model called any. */
  toolCalls?: ToolCall[];
}

export type TokenStream = AsyncGenerator<GeneratedToken, void, undefined>;
