// The thread that builds a tokenizer and encodes with it. It answers requests in the order they come.

import { parentPort, workerData } from 'node:worker_threads';
import { Tokenizer } from '@huggingface/tokenizers';
import { LowbitError, messageOf, type ErrorCode } from '../common/errors.js';
import { ChatTemplate, type Conversation } from './chat-template.js';
import type { DecoderConfig, Vocabulary } from './detokenizer.js';
import { readTokenizerDefinition, type TokenizerDefinition } from './tokenizer-files.js';
import { cutLongWords, patchPreTokenizer, replaceWordCache } from './tokenizer-patches.js';

export type Request =
  | { kind: 'vocabulary' }
  | { kind: 'encode'; text: string; specialTokens: boolean }
  | { kind: 'each'; texts: readonly string[] }
  | { kind: 'chat'; conversation: Conversation };
export type Reply = { value: Vocabulary | Int32Array | number[][] } | { code: ErrorCode; message: string };

interface Loaded {
  tokenizer: Tokenizer;
  definition: TokenizerDefinition;
  template?: ChatTemplate;
}

const folder = workerData as string;
const port = parentPort!;

async function load(): Promise<Loaded> {
  const definition = await readTokenizerDefinition(folder);
  const tokenizer = new Tokenizer(definition, {});
  patchPreTokenizer(tokenizer.pre_tokenizer, definition.pre_tokenizer);
  cutLongWords(tokenizer.model);
  replaceWordCache(tokenizer.model);
  return { tokenizer, definition };
}

function packVocabulary({ tokenizer, definition }: Loaded): Vocabulary {
  const tokens = Array.from(tokenizer.model.vocab as (string | undefined)[], (token) => token ?? '');
  const added = new Uint8Array(tokens.length);
  for (const { id, content, special, normalized } of tokenizer.get_added_tokens_decoder().values()) {
    added[id] = 1;
    if (special) tokens[id] = '';
    // Such a token was matched in the normalized text, where it may have taken in the space before it.
    else if (normalized && tokenizer.normalizer) tokens[id] = tokenizer.normalizer.normalize(content);
  }
  const offsets = new Uint32Array(tokens.length + 1);
  tokens.forEach((token, id) => (offsets[id + 1] = offsets[id]! + token.length));
  return { text: tokens.join(''), offsets, added, decoder: definition.decoder as DecoderConfig | null };
}

function encode({ tokenizer }: Loaded, text: string, specialTokens: boolean): Int32Array<ArrayBuffer> {
  // The trip through UTF-8 turns lone surrogates into U+FFFD.
  const wellFormed = Buffer.from(text).toString();
  try {
    return Int32Array.from(tokenizer.encode(wellFormed, { add_special_tokens: specialTokens }).ids);
  } catch (error) {
    if (!(error instanceof RangeError)) throw error;
    throw new LowbitError(
      'LIMIT_EXCEEDED',
      'The text holds a word of millions of characters, too long to split.',
    );
  }
}

/** The template writes BOS and its like itself. */
async function encodeChat(loaded: Loaded, conversation: Conversation): Promise<Int32Array<ArrayBuffer>> {
  loaded.template ??= await ChatTemplate.load(
    folder,
    loaded.definition.added_tokens.flatMap(({ content, special }) => (special && content ? [content] : [])),
  );
  return Int32Array.from(
    loaded.template.render(conversation).flatMap((piece) => [...encode(loaded, piece, false)]),
  );
}

function failure(error: unknown): Reply {
  if (error instanceof LowbitError) return { code: error.code, message: error.message };
  return {
    code: 'INVALID_CHECKPOINT',
    message: `Cannot use the tokenizer in ${folder}: ${messageOf(error)}.`,
  };
}

let loading: Promise<Loaded> | undefined;

async function answer(request: Request): Promise<void> {
  try {
    const loaded = await (loading ??= load());
    if (request.kind === 'vocabulary')
      return port.postMessage({ value: packVocabulary(loaded) } satisfies Reply);
    if (request.kind === 'each')
      return port.postMessage({
        value: request.texts.map((text) => [...encode(loaded, text, true)]),
      } satisfies Reply);
    const ids =
      request.kind === 'chat'
        ? await encodeChat(loaded, request.conversation)
        : encode(loaded, request.text, request.specialTokens);
    port.postMessage({ value: ids } satisfies Reply, [ids.buffer]);
  } catch (error) {
    port.postMessage(failure(error));
  }
}

let answered = Promise.resolve();
port.on('message', (request: Request) => (answered = answered.then(() => answer(request))));
