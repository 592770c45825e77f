// A tokenizer's model as llama.cpp's WordPiece, its Unigram, or its two kinds of BPE: on bytes, or on characters as in SentencePiece.
import { NEVER_MERGED, SPLITTERS, TOKEN_TYPES } from '../io/gguf/vocabulary.js';
import { mergesOf } from '../io/tokenizer/bpe.js';
import type { Component } from '../io/tokenizer/component.js';
import type { TokenizerDefinition } from '../io/tokenizer/definition.js';
import type { Metadata } from './gguf-file.js';

/** An entry for each of the model's rows. */
export interface Rows {
  tokens: string[];
  types: number[];
}

export interface GgufVocabulary {
  metadata: Metadata;
  /** Each completes "llama.cpp ...", and says how its ids can differ from the tokenizer's. */
  changes: (string | false)[];
}

function describeComponent(component: Component): unknown {
  if (component.type === 'ByteLevel' && !component.add_prefix_space)
    return component.use_regex === false ? 'bytes' : 'words';
  if (component.type === 'Digits' && component.individual_digits) return 'digits';
  return component.type === 'Split' && component.behavior === 'Isolated' && !component.invert
    ? (component.pattern as Component).Regex
    : component.type;
}

function byteLevel({ model, normalizers, preTokenizers }: TokenizerDefinition): GgufVocabulary | undefined {
  const described = (components: Component[]): string => components.map(describeComponent).join(', ');
  const splitter = SPLITTERS.find(({ components }) => described(components) === described(preTokenizers));
  if (!splitter || normalizers.some(({ type }) => type !== 'NFC')) return undefined;
  const { names, ignoresMerges = false } = splitter;
  return {
    metadata: {
      'tokenizer.ggml.model': ['string', 'gpt2'],
      'tokenizer.ggml.pre': ['string', names[0]],
      'tokenizer.ggml.merges': ['string', mergesOf(model).map((pair) => pair.join(' '))],
    },
    changes: [
      normalizers.length > 0 && 'leaves out the NFC normalizer, so text with separate accents gets other ids',
      ignoresMerges !== Boolean(model.ignore_merges) &&
        `takes ignore_merges to be ${ignoresMerges}, so some words can get other ids`,
    ],
  };
}

/** llama.cpp makes the token with the highest score first, so the scores fall with the order of the merges. */
function sentencePiece(definition: TokenizerDefinition, { tokens }: Rows): GgufVocabulary | undefined {
  const { model, normalizers, preTokenizers } = definition;
  // Gemma splits at spaces, of which its normalizer leaves none.
  const isIdle = ({ type, pattern }: Component): boolean =>
    type === 'Split' &&
    (pattern as Component).String === ' ' &&
    normalizers.some((own) => own.type === 'Replace');
  const components = [...normalizers, ...preTokenizers.filter((own) => !isIdle(own))];
  const marksSpaces = ({ prepend, pattern, content, replacement }: Component): boolean =>
    (prepend ?? replacement ?? ((pattern as Component | undefined)?.String === ' ' && content)) === '▁';
  if (!model.byte_fallback || components.length === 0 || !components.every(marksSpaces)) return undefined;
  const scores = new Map(
    mergesOf(model)
      .map((pair, rank) => [pair.join(''), -rank] as const)
      .toReversed(),
  );
  const metaspace = preTokenizers.find(({ type }) => type === 'Metaspace');
  const scheme =
    metaspace && (metaspace.add_prefix_space === false ? 'never' : (metaspace.prepend_scheme ?? 'always'));
  const prepends = normalizers.some(({ type }) => type === 'Prepend');
  const prependsIfAbsent = scheme === 'always' || scheme === 'first';
  return {
    metadata: {
      'tokenizer.ggml.model': ['string', 'llama'],
      'tokenizer.ggml.scores': ['f32', tokens.map((token) => scores.get(token) ?? NEVER_MERGED)],
      'tokenizer.ggml.add_space_prefix': ['bool', prepends || prependsIfAbsent],
    },
    changes: [
      prependsIfAbsent &&
        `adds a space ${scheme === 'first' ? 'after each added token, and ' : ''}before a text that begins with one, which Metaspace does not`,
      metaspace !== undefined &&
        metaspace.split !== false &&
        'does not split at spaces as Metaspace does, so runs of them can get other ids',
      model.ignore_merges === true && 'takes ignore_merges to be false, so some words can get other ids',
    ],
  };
}

/** llama.cpp marks the pieces that begin a word, where BERT marks those that continue one. */
function wordPiece(definition: TokenizerDefinition, { tokens, types }: Rows): GgufVocabulary | undefined {
  const { model, normalizers, preTokenizers, vocabulary, before, after } = definition;
  const stages = [...normalizers, ...preTokenizers].map(describeComponent).join(', ');
  if (stages !== 'BertNormalizer, BertPreTokenizer' || before.length !== 1 || after.length !== 1)
    return undefined;
  const {
    clean_text: cleans,
    handle_chinese_chars: spacesIdeographs,
    lowercase,
    strip_accents: accents,
  } = normalizers[0]!;
  const [lowers, strips] = [lowercase !== false, (accents ?? lowercase) !== false];
  const prefix = String(model.continuing_subword_prefix ?? '##');
  const spell = (token: string, id: number): string => {
    if (types[id] !== TOKEN_TYPES.normal) return token;
    return token.startsWith(prefix) && token !== prefix ? token.slice(prefix.length) : `▁${token}`;
  };
  return {
    metadata: {
      'tokenizer.ggml.model': ['string', 'bert'],
      'tokenizer.ggml.tokens': ['string', tokens.map(spell)],
      'tokenizer.ggml.normalizer.lowercase': ['bool', lowers],
      'tokenizer.ggml.normalizer.strip_accents': ['bool', strips],
      'tokenizer.ggml.unknown_token_id': ['u32', vocabulary.get(String(model.unk_token))],
      // The key is misspelt in the format.
      'tokenizer.ggml.seperator_token_id': ['u32', after[0]],
      'tokenizer.ggml.eos_token_id': ['u32', after[0]],
      'tokenizer.ggml.add_eos_token': ['bool', false],
      'tokenizer.ggml.add_sep_token': ['bool', true],
    },
    changes: [
      'has its own WordPiece normalizer, so Korean and Indic text, rare symbols and very long words can get other ids',
      !(lowers && strips) &&
        'lowers case and strips accents in its older versions, which this tokenizer does not',
      spacesIdeographs === false && 'splits at every Chinese character, which this tokenizer does not',
      cleans === false && 'drops control characters, which this tokenizer keeps',
    ],
  };
}

/** As SentencePiece has it: its own table of replacements, and a mark before each word. */
function unigram(
  { model, normalizers, preTokenizers, before, after }: TokenizerDefinition,
  { tokens }: Rows,
): GgufVocabulary | undefined {
  const joinsSpaces = ({ type, pattern }: Component): boolean =>
    type === 'WhitespaceSplit' || (type === 'Replace' && (pattern as Component).Regex === ' {2,}');
  const components = [...normalizers, ...preTokenizers];
  const rest = components.filter((own) => !joinsSpaces(own) && own.type !== 'Strip');
  const metaspace = rest.at(-1);
  if (
    !/^(Precompiled,)?Metaspace$/.test(rest.map(({ type }) => type).join()) ||
    metaspace!.replacement !== '▁' ||
    model.byte_fallback
  )
    return undefined;
  const table = Buffer.from(String(rest[0]!.precompiled_charsmap ?? ''), 'base64');
  const pieces = model.vocab as [string, number][];
  const merges = components.some(joinsSpaces);
  return {
    metadata: {
      'tokenizer.ggml.model': ['string', 't5'],
      'tokenizer.ggml.scores': ['f32', tokens.map((_, id) => pieces[id]?.[1] ?? 0)],
      'tokenizer.ggml.unknown_token_id': ['u32', (model.unk_id as number | null) ?? undefined],
      'tokenizer.ggml.seperator_token_id': ['u32', before.length > 0 ? after[0] : undefined],
      'tokenizer.ggml.precompiled_charsmap': ['u8', table.length > 0 ? [...table] : undefined],
      'tokenizer.ggml.add_space_prefix': [
        'bool',
        metaspace!.add_prefix_space !== false && metaspace!.prepend_scheme !== 'never',
      ],
      'tokenizer.ggml.remove_extra_whitespaces': ['bool', merges],
    },
    changes: [
      !preTokenizers.some(joinsSpaces) &&
        'treats spaces at the ends of a text in its own way, so such texts can get other ids',
    ],
  };
}

export function rowsOf({ model, vocabulary, added }: TokenizerDefinition, size: number): Rows {
  const tokens = Array.from({ length: size }, (_, id) => `[unused ${id}]`);
  const types = tokens.map(() => TOKEN_TYPES.unused);
  const set = (id: number, token: string, type: number): void => {
    if (id >= size) return;
    tokens[id] = token;
    types[id] = token === model.unk_token && model.byte_fallback ? TOKEN_TYPES.unknown : type;
  };
  for (const [token, id] of vocabulary) {
    const isByte = model.byte_fallback && /^<0x[0-9A-F]{2}>$/.test(token);
    set(id, token, isByte ? TOKEN_TYPES.byte : TOKEN_TYPES.normal);
  }
  for (const { id, content, special } of added.values())
    set(id, content, special ? TOKEN_TYPES.control : TOKEN_TYPES.added);
  return { tokens, types };
}

/** Undefined for a tokenizer that llama.cpp has no name for. */
export function ggufVocabulary(definition: TokenizerDefinition, rows: Rows): GgufVocabulary | undefined {
  const { type, continuing_subword_prefix: prefix, end_of_word_suffix: suffix } = definition.model;
  if (type === 'WordPiece') return wordPiece(definition, rows);
  if (type === 'Unigram') return unigram(definition, rows);
  if (type !== 'BPE' || prefix || suffix) return undefined;
  return byteLevel(definition) ?? sentencePiece(definition, rows);
}
