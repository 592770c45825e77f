// A model's tokenizer, for jobs that hold no loaded model.
import { LowbitError } from '../common/errors.js';
import type { Chat } from '../io/data/chat-row.js';
import type { Passage } from '../io/data/text-column.js';
import { Tokenizer } from '../io/tokenizer.js';
import type { OpenedModel } from './open.js';

export function missingTokenizer(folder: string): never {
  throw new LowbitError(
    'NOT_FOUND',
    `${folder} has no tokenizer.json, so it can work on token ids but not on text.`,
  );
}

export function requireText({
  architecture,
  checkpoint,
}: Pick<OpenedModel, 'architecture' | 'checkpoint'>): void {
  if (architecture.pictures)
    throw new LowbitError('UNSUPPORTED_MODEL', `${checkpoint.source} reads images, and not text.`);
}

/** A chat goes through the model's template, which writes its own special tokens. */
export type Encode = (passage: Passage, options?: { specialTokens?: boolean }) => Promise<Int32Array>;

async function encodeChat(tokenizer: Tokenizer, chat: Chat, signal?: AbortSignal): Promise<Int32Array> {
  try {
    return await tokenizer.encodeChat(chat.conversation, { signal });
  } catch (error) {
    if (!(error instanceof LowbitError) || signal?.aborted) throw error;
    const code = error.code === 'INVALID_ARGUMENT' ? 'INVALID_TEXT' : error.code;
    throw new LowbitError(code, `${chat.place} holds chat messages. ${error.message}`, { cause: error });
  }
}

/** Tokenizes with the model's tokenizer, which lives only as long as `use`. */
export async function withEncoder<Result>(
  { checkpoint, architecture }: OpenedModel,
  use: (encode: Encode, facts: Pick<Tokenizer, 'startToken' | 'closingTokens'>) => Promise<Result>,
  signal?: AbortSignal,
): Promise<Result> {
  requireText({ checkpoint, architecture });
  const tokenizer =
    (await Tokenizer.load(checkpoint.tokenizerFiles ?? checkpoint.folder)) ??
    missingTokenizer(checkpoint.folder);
  try {
    return await use(async (passage, options) => {
      const ids = await (typeof passage === 'string'
        ? tokenizer.encode(passage, { ...options, signal })
        : encodeChat(tokenizer, passage, signal));
      const stray = ids.find((id) => id >= architecture.vocabulary);
      if (stray === undefined) return ids;
      throw new LowbitError(
        'INVALID_CHECKPOINT',
        `${checkpoint.folder}: the tokenizer gave the id ${stray}, but the model has only ${architecture.vocabulary} tokens.`,
      );
    }, tokenizer);
  } finally {
    await tokenizer.dispose();
  }
}
