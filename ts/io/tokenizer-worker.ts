// The thread that builds a tokenizer and encodes with it. Requests take turns, so they are answered in any order.
import { parentPort, workerData } from 'node:worker_threads';
import { LowbitError, messageOf } from '../common/errors.js';
import type { Order, Reply, Reset } from '../common/worker-client.js';
import { ChatTemplates, type Conversation } from './chat-template.js';
import type { Vocabulary } from './detokenizer.js';
import type { Steps } from './steps.js';
import { defineTokenizer, idOf, type TokenizerDefinition } from './tokenizer/definition.js';
import { Encoder } from './tokenizer/encoder.js';
import { endTokensOf } from './tokenizer/end-tokens.js';
import type { Failure, TokenizerFiles } from './tokenizer/files.js';
import { type Encoded, joinPair } from './tokenizer/pairs.js';
import { templateTextOf } from './tokenizer/template-sources.js';
import { Turns } from './tokenizer/turns.js';

export type Request =
  | { kind: 'describe' }
  | { kind: 'count'; text: string; limit: number }
  | { kind: 'encode'; text: string; specialTokens: boolean; limit: number }
  | { kind: 'chat'; conversation: Conversation; limit: number }
  | { kind: 'each'; texts: readonly string[]; maxTokens: number }
  | { kind: 'pairs'; pairs: readonly (readonly [string, string])[]; maxTokens: number };

export interface Description {
  vocabulary: Vocabulary;
  endTokens: number[];
  startToken?: number;
  warnings: string[];
  keepsEnd: boolean;
  closingTokens: number;
  hasChatTemplate: boolean;
  templateText: string;
  addedTokens: Map<string, number>;
}

/** A number says that a text has at least so many tokens. */
type Answer = Description | number | Int32Array<ArrayBuffer> | number[][] | Encoded[];

let files = workerData as TokenizerFiles;
const port = parentPort!;

let loaded: { definition: TokenizerDefinition; encoder: Encoder } | undefined;
let templates: ChatTemplates | undefined;

function load(): NonNullable<typeof loaded> {
  const definition = defineTokenizer(files);
  return { definition, encoder: new Encoder(definition) };
}

function packVocabulary({ vocabulary, added, decoders }: TokenizerDefinition, encoder: Encoder): Vocabulary {
  const texts: (string | undefined)[] = [];
  for (const [token, id] of vocabulary) texts[id] = token;
  for (const { id, content, special, normalized } of added.values()) {
    // A normalized token may have taken in the space before it.
    texts[id] = special ? '' : normalized ? encoder.normalized(content) : content;
  }
  const isAdded = new Uint8Array(texts.length);
  for (const { id } of added.values()) isAdded[id] = 1;
  const offsets = new Uint32Array(texts.length + 1);
  for (let id = 0; id < texts.length; id++) offsets[id + 1] = offsets[id]! + (texts[id]?.length ?? 0);
  return { text: texts.join(''), offsets, added: isAdded, decoders };
}

function* answer(request: Request): Steps<Answer> {
  const { definition, encoder } = (loaded ??= load());
  const { before, after, settings, warnings } = definition;
  const keepsEnd = settings.truncation_side === 'left';
  switch (request.kind) {
    case 'describe': {
      const templateText = templateTextOf(files, settings);
      return {
        vocabulary: packVocabulary(definition, encoder),
        endTokens: endTokensOf(definition),
        startToken: idOf(definition, settings.bos_token) ?? idOf(definition, settings.eos_token),
        warnings,
        keepsEnd,
        closingTokens: after.length,
        hasChatTemplate: templateText !== undefined,
        templateText: templateText ?? '',
        addedTokens: new Map([...definition.added].map(([content, { id }]) => [content, id])),
      };
    }
    case 'count':
      return yield* encoder.countAtLeast(request.text, request.limit);
    case 'encode': {
      const ids = yield* encoder.encodeWithin(request.text, request.limit);
      if (typeof ids === 'number') return ids;
      return request.specialTokens ? ids.toArray(before, after) : ids.toArray();
    }
    case 'chat': {
      // The template writes BOS and its like itself.
      const { text, quoting } = yield* (templates ??= new ChatTemplates(files, definition)).render(
        request.conversation,
      );
      const ids = yield* encoder.encodeWithin(text, request.limit, quoting);
      return typeof ids === 'number' ? ids : ids.toArray();
    }
    case 'each': {
      const room = Math.max(0, request.maxTokens - before.length - after.length);
      const all: number[][] = [];
      for (const text of request.texts) {
        const ids = (yield* encoder.encode(text, keepsEnd ? Infinity : room)).toArray();
        const start = keepsEnd ? Math.max(0, ids.length - room) : 0;
        all.push([...before, ...ids.subarray(start, start + room), ...after]);
      }
      return all;
    }
    case 'pairs': {
      const all: Encoded[] = [];
      for (const [first, second] of request.pairs) {
        const texts = [
          (yield* encoder.encode(first)).toArray(),
          (yield* encoder.encode(second)).toArray(),
        ] as const;
        const { ids, types } = joinPair(definition.pair, texts, request.maxTokens);
        all.push(definition.givesTypes ? { ids, types } : { ids });
      }
      return all;
    }
  }
}

function failure(error: unknown, { kind }: Request): Failure {
  if (error instanceof LowbitError) return { code: error.code, message: error.message };
  // A regular expression runs out of stack.
  if (error instanceof RangeError && kind !== 'describe')
    return {
      code: 'LIMIT_EXCEEDED',
      message: 'The text holds a word of millions of characters, too long to split.',
    };
  return {
    code: 'INVALID_CHECKPOINT',
    message: `Cannot use the tokenizer in ${files.folder}: ${messageOf(error)}.`,
  };
}

function* reply(id: number, request: Request): Steps {
  try {
    const value = yield* answer(request);
    port.postMessage({ id, value } satisfies Reply, value instanceof Int32Array ? [value.buffer] : []);
  } catch (error) {
    port.postMessage({ id, ...failure(error, request) } satisfies Reply);
  }
}

const turns = new Turns();
port.on('message', (message: Order<Request> | Reset) => {
  if ('setup' in message)
    [files, loaded, templates] = [message.setup as TokenizerFiles, undefined, undefined];
  else if (message.request) turns.add(message.id, reply(message.id, message.request));
  else turns.drop(message.id);
});
