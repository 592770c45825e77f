// A GGUF file's vocabulary as the files of a tokenizer that gives llama.cpp's ids.
import { z } from 'zod';
import { LowbitError } from '../../common/errors.js';
import { parseWith } from '../../common/schema.js';
import { excerpt } from '../json.js';
import type { Component } from '../tokenizer/component.js';
import type { Json, TokenizerFiles } from '../tokenizer/files.js';
import type { Metadata } from './header.js';
import { NEVER_MERGED, SPLITTERS, TOKEN_TYPES } from './vocabulary.js';

const PREFIX = 'tokenizer.ggml.';
const TEMPLATE = 'tokenizer.chat_template';
const SPACE = '▁';

/** No token of a real vocabulary is longer. It bounds the search for merges. */
const LONGEST_MERGED = 256;

/** zod would take long over each of 250,000 entries. */
function listOf<Entry>(type: 'string' | 'number'): z.ZodType<Entry[]> {
  return z.custom<Entry[]>(
    (list) => Array.isArray(list) && list.every((entry) => typeof entry === type),
    `expected a list of ${type}s`,
  );
}

const [id, flag] = [z.int().optional(), z.boolean().optional()];
const schema = z.object({
  model: z.string(),
  pre: z.string().optional(),
  tokens: listOf<string>('string'),
  token_type: listOf<number>('number').optional(),
  scores: listOf<number>('number').optional(),
  merges: listOf<string>('string').optional(),
  precompiled_charsmap: listOf<number>('number').optional(),
  bos_token_id: id,
  eos_token_id: id,
  eot_token_id: id,
  eom_token_id: id,
  cls_token_id: id,
  unknown_token_id: id,
  padding_token_id: id,
  // So misspelt in the format.
  seperator_token_id: id,
  add_bos_token: flag,
  add_eos_token: flag,
  add_space_prefix: flag,
  remove_extra_whitespaces: flag,
  'normalizer.lowercase': flag,
  'normalizer.strip_accents': flag,
});

type Vocabulary = z.infer<typeof schema> & { file: string };

interface Stages {
  model: Component;
  normalizers?: Component[];
  preTokenizers?: Component[];
  decoders: Component[];
  /** What llama.cpp assumes where the file is silent. */
  usual: Partial<Vocabulary>;
}

function typeOf({ token_type: types }: Vocabulary, token: number): number {
  return types?.[token] ?? TOKEN_TYPES.normal;
}

function idsOf(
  vocabulary: Vocabulary,
  spell = (token: string, _id: number): string => token,
): Record<string, number> {
  const ids: Record<string, number> = Object.create(null);
  vocabulary.tokens.forEach((token, at) => {
    if (typeOf(vocabulary, at) !== TOKEN_TYPES.unused) ids[spell(token, at)] = at;
  });
  return ids;
}

/** The first half may be a space. */
function listedMerges({ merges = [] }: Vocabulary, vocab: Record<string, number>): [string, string][] {
  return merges
    .map((merge): [string, string] => [
      merge.slice(0, merge.indexOf(' ', 1)),
      merge.slice(merge.indexOf(' ', 1) + 1),
    ])
    .filter(([left, right]) => left in vocab && right in vocab && left + right in vocab);
}

function byteLevel(vocabulary: Vocabulary): Stages {
  const splitter = SPLITTERS.find(({ names }) => names.includes(vocabulary.pre!));
  if (!splitter)
    throw new LowbitError(
      'UNSUPPORTED_MODEL',
      `${vocabulary.file}: lowbit does not support the ${PREFIX}pre ${excerpt(vocabulary.pre ?? 'default')}. Supported: ${SPLITTERS.flatMap(({ names }) => names).join(', ')}.`,
    );
  const vocab = idsOf(vocabulary);
  return {
    model: {
      type: 'BPE',
      vocab,
      merges: listedMerges(vocabulary, vocab),
      ignore_merges: splitter.ignoresMerges,
    },
    preTokenizers: splitter.components,
    decoders: [{ type: 'ByteLevel' }],
    usual: { add_bos_token: splitter.ignoresMerges },
  };
}

/** Every way to join two tokens into a third, the best score first. */
function mergesByScore(vocabulary: Vocabulary, vocab: Record<string, number>): [string, string][] {
  const { tokens, scores } = vocabulary;
  const made = [...tokens.keys()].filter(
    (at) =>
      typeOf(vocabulary, at) === TOKEN_TYPES.normal &&
      scores?.[at] !== NEVER_MERGED &&
      tokens[at]!.length <= LONGEST_MERGED,
  );
  const merges: [string, string][] = [];
  for (const at of made.toSorted((a, b) => (scores?.[b] ?? 0) - (scores?.[a] ?? 0))) {
    const token = tokens[at]!;
    for (let cut = 1; cut < token.length; cut++) {
      const [left, right] = [token.slice(0, cut), token.slice(cut)];
      if (left in vocab && right in vocab) merges.push([left, right]);
    }
  }
  return merges;
}

function sentencePiece(vocabulary: Vocabulary): Stages {
  const {
    model,
    tokens,
    add_space_prefix: prepends = model === 'llama',
    unknown_token_id: unknown = 0,
  } = vocabulary;
  const vocab = idsOf(vocabulary);
  const merges = (model === 'llama' ? mergesByScore : listedMerges)(vocabulary, vocab);
  return {
    model: { type: 'BPE', vocab, merges, byte_fallback: true, unk_token: tokens[unknown] },
    normalizers: [
      ...(prepends ? [{ type: 'Prepend', prepend: SPACE }] : []),
      { type: 'Replace', pattern: { String: ' ' }, content: SPACE },
    ],
    decoders: [
      { type: 'Replace', pattern: { String: SPACE }, content: ' ' },
      { type: 'ByteFallback' },
      { type: 'Fuse' },
      ...(prepends ? [{ type: 'Strip', content: ' ', start: 1, stop: 0 }] : []),
    ],
    usual: { add_bos_token: true, bos_token_id: 1, eos_token_id: 2 },
  };
}

/** The file marks the pieces that begin a word, where BERT marks those that continue one. */
function wordPiece(vocabulary: Vocabulary): Stages {
  const { tokens, unknown_token_id: unknown = 100, 'normalizer.lowercase': lowercase = true } = vocabulary;
  const vocab = idsOf(vocabulary, (token, at) => {
    if (typeOf(vocabulary, at) !== TOKEN_TYPES.normal || /^\[.+\]$/.test(token)) return token;
    return token.startsWith(SPACE) && token !== SPACE ? token.slice(1) : `##${token}`;
  });
  return {
    model: {
      type: 'WordPiece',
      vocab,
      unk_token: tokens[unknown],
      continuing_subword_prefix: '##',
      max_input_chars_per_word: 100,
    },
    normalizers: [
      {
        type: 'BertNormalizer',
        lowercase,
        strip_accents: vocabulary['normalizer.strip_accents'] ?? lowercase,
      },
    ],
    preTokenizers: [{ type: 'BertPreTokenizer' }],
    decoders: [{ type: 'WordPiece', prefix: '##', cleanup: true }],
    usual: { bos_token_id: vocabulary.cls_token_id ?? 101, seperator_token_id: 102 },
  };
}

function unigram(vocabulary: Vocabulary): Stages {
  const { tokens, scores, precompiled_charsmap: table, remove_extra_whitespaces: joinsSpaces } = vocabulary;
  const metaspace = {
    type: 'Metaspace',
    replacement: SPACE,
    prepend_scheme: vocabulary.add_space_prefix ? 'always' : 'never',
  };
  return {
    model: {
      type: 'Unigram',
      vocab: tokens.map((token, at) => [token, scores?.[at] ?? 0]),
      unk_id: vocabulary.unknown_token_id ?? 2,
    },
    normalizers: table
      ? [{ type: 'Precompiled', precompiled_charsmap: Buffer.from(table).toString('base64') }]
      : [],
    preTokenizers: [...(joinsSpaces ? [{ type: 'WhitespaceSplit' }] : []), metaspace],
    decoders: [metaspace],
    usual: { add_eos_token: true, eos_token_id: 1 },
  };
}

const KINDS = new Map(
  Object.entries({
    gpt2: byteLevel,
    llama: sentencePiece,
    gemma4: sentencePiece,
    bert: wordPiece,
    t5: unigram,
  }),
);

function postProcessor(own: Vocabulary): Component {
  const mark = (at?: number): [string, number][] =>
    own.tokens[at!] === undefined ? [] : [[own.tokens[at!]!, at!]];
  if (own.model === 'bert')
    return { type: 'BertProcessing', cls: mark(own.bos_token_id)[0], sep: mark(own.seperator_token_id)[0] };
  const [before, after] = [
    own.add_bos_token ? mark(own.bos_token_id) : [],
    own.add_eos_token ? mark(own.eos_token_id) : [],
  ];
  if (before[0] && after[0]) return { type: 'RobertaProcessing', cls: before[0], sep: after[0] };
  const piece = ([token]: [string, number]): Json => ({ SpecialToken: { id: token } });
  return {
    type: 'TemplateProcessing',
    single: [...before.map(piece), { Sequence: { id: 'A' } }, ...after.map(piece)],
    special_tokens: Object.fromEntries([...before, ...after].map(([token, at]) => [token, { ids: [at] }])),
  };
}

function filesOf(vocabulary: Vocabulary, metadata: Metadata): Record<string, Json> {
  const stages = KINDS.get(vocabulary.model)?.(vocabulary);
  if (!stages)
    throw new LowbitError(
      'UNSUPPORTED_MODEL',
      `${vocabulary.file}: lowbit does not support the ${PREFIX}model ${excerpt(vocabulary.model)}. Supported: ${[...KINDS.keys()].join(', ')}.`,
    );
  const own = { ...stages.usual, ...vocabulary };
  const added = own.tokens.flatMap((content, at) => {
    const type = typeOf(own, at);
    const special = type === TOKEN_TYPES.control || type === TOKEN_TYPES.unknown;
    return special || type === TOKEN_TYPES.added ? [{ id: at, content, special, normalized: false }] : [];
  });
  // Naming a token makes it special, so one that is plain text is given only to the model's config, by its id.
  const named = (at?: number): string | undefined =>
    added.some((token) => token.id === at) ? own.tokens[at!] : undefined;
  const templates = [...metadata].filter(([key]) => key === TEMPLATE || key.startsWith(`${TEMPLATE}.`));
  return {
    'tokenizer.json': {
      added_tokens: added,
      normalizer: { type: 'Sequence', normalizers: stages.normalizers ?? [] },
      pre_tokenizer: { type: 'Sequence', pretokenizers: stages.preTokenizers ?? [] },
      post_processor: postProcessor(own),
      decoder: { type: 'Sequence', decoders: stages.decoders },
      model: stages.model,
    },
    'tokenizer_config.json': {
      tokenizer_class: 'PreTrainedTokenizerFast',
      bos_token: named(own.bos_token_id),
      eos_token: named(own.eos_token_id),
      eot_token: named(own.eot_token_id),
      eom_token: named(own.eom_token_id),
      unk_token: named(own.unknown_token_id),
      pad_token: named(own.padding_token_id),
      model_input_names: own.model === 'bert' ? ['token_type_ids'] : [],
      chat_template: templates.map(([key, template]) => ({
        name: key.slice(TEMPLATE.length + 1) || 'default',
        template,
      })),
    },
  };
}

/** Nothing for a file without a vocabulary. */
export function tokenizerFilesOf(file: string, metadata: Metadata): TokenizerFiles | undefined {
  if (['none', 'no_vocab', undefined].includes(metadata.get(`${PREFIX}model`) as string)) return undefined;
  const fields = [...metadata]
    .filter(([key]) => key.startsWith(PREFIX))
    .map(([key, value]) => [key.slice(PREFIX.length), value]);
  const vocabulary = parseWith(
    schema,
    Object.fromEntries(fields),
    'INVALID_CHECKPOINT',
    `${file}: tokenizer.ggml`,
  );
  const contents = Object.entries(filesOf({ ...vocabulary, file }, metadata)).map(
    ([name, json]) => [name, new TextEncoder().encode(JSON.stringify(json))] as const,
  );
  return { folder: file, vocabularies: ['tokenizer.json'], contents: new Map(contents) };
}
