// A tokenizer.json as llama.cpp's WordPiece, or its two kinds of BPE: on bytes, or on characters as in SentencePiece.
import { readTemplateSource } from '../io/chat-template.js';
import { isRecord } from '../io/json.js';
import {
  contentOf,
  readTokenizerDefinition,
  readTokenizerSettings,
  type TokenizerDefinition,
} from '../io/tokenizer-files.js';
import { withEncoder } from '../models/encoder.js';
import { specialTokens } from '../models/special-tokens.js';
import type { Metadata } from './gguf-file.js';
import { cannotHold, type ExportJob } from './target.js';

type Component = Record<string, unknown>;

const TOKEN_TYPES = { normal: 1, unknown: 2, control: 3, added: 4, unused: 5, byte: 6 };

const NEVER_MERGED = -1e9;

const AFTER_DIGITS = String.raw`| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+`;
const BEFORE_DIGITS = String.raw`(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|`;
const [UPPER, LOWER] = [String.raw`[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]`, String.raw`[\p{Ll}\p{Lm}\p{Lo}\p{M}]`];
const LEAD = String.raw`[^\r\n\p{L}\p{N}]?`;

/** llama.cpp knows the ways to cut text into words only by name. These are the components of each, as `describeComponent` gives them. */
const SPLITTERS = new Map([
  ['words', 'gpt-2'],
  ['digits, words', 'smollm'],
  [String.raw`${BEFORE_DIGITS}\p{N}{1,3}${AFTER_DIGITS}, bytes`, 'llama-bpe'],
  [String.raw`${BEFORE_DIGITS}\p{N}${AFTER_DIGITS}, bytes`, 'qwen2'],
  [
    String.raw`${LEAD}${UPPER}*${LOWER}+|${LEAD}${UPPER}+${LOWER}*|\p{N}${AFTER_DIGITS.replace('n]*|', 'n/]*|')}, bytes`,
    'tekken',
  ],
]);

/** With sequences flattened. */
function componentsOf(stage: unknown): Component[] {
  if (!isRecord(stage)) return [];
  return stage.type === 'Sequence'
    ? [stage.pretokenizers ?? stage.normalizers].flat().flatMap(componentsOf)
    : [stage];
}

function describeComponent(component: Component): unknown {
  if (component.type === 'ByteLevel' && !component.add_prefix_space)
    return component.use_regex === false ? 'bytes' : 'words';
  if (component.type === 'Digits' && component.individual_digits) return 'digits';
  return component.type === 'Split' && component.behavior === 'Isolated'
    ? (component.pattern as Component).Regex
    : component.type;
}

function mergesOf({ model }: TokenizerDefinition): string[][] {
  return (model.merges as (string | string[])[]).map((merge) =>
    Array.isArray(merge) ? merge : merge.split(' '),
  );
}

function byteLevel(definition: TokenizerDefinition): Metadata | undefined {
  const splitter = SPLITTERS.get(componentsOf(definition.pre_tokenizer).map(describeComponent).join(', '));
  // llama.cpp leaves out Qwen's NFC, which ordinary text is in already.
  if (!splitter || componentsOf(definition.normalizer).some(({ type }) => type !== 'NFC')) return undefined;
  return {
    'tokenizer.ggml.model': ['string', 'gpt2'],
    'tokenizer.ggml.pre': ['string', splitter],
    'tokenizer.ggml.merges': ['string', mergesOf(definition).map((pair) => pair.join(' '))],
  };
}

/** llama.cpp makes the token with the highest score first, so the scores fall with the order of the merges. */
function sentencePiece(definition: TokenizerDefinition, tokens: readonly string[]): Metadata | undefined {
  const components = [definition.normalizer, definition.pre_tokenizer].flatMap(componentsOf);
  const marksSpaces = (component: Component): boolean =>
    (component.prepend ?? component.content ?? component.replacement) === '▁';
  if (!definition.model.byte_fallback || components.length === 0 || !components.every(marksSpaces))
    return undefined;
  const scores = new Map(
    mergesOf(definition)
      .map((pair, rank) => [pair.join(''), -rank] as const)
      .toReversed(),
  );
  const prepends = ({ type, prepend_scheme: scheme, add_prefix_space: adds }: Component): boolean =>
    type === 'Prepend' || (type === 'Metaspace' && scheme !== 'never' && adds !== false);
  return {
    'tokenizer.ggml.model': ['string', 'llama'],
    'tokenizer.ggml.scores': ['f32', tokens.map((token) => scores.get(token) ?? NEVER_MERGED)],
    'tokenizer.ggml.add_space_prefix': ['bool', components.some(prepends)],
  };
}

/** llama.cpp marks the pieces that begin a word, where BERT marks those that continue one. */
function wordPiece(
  definition: TokenizerDefinition,
  tokens: string[],
  types: number[],
  marks: Int32Array,
): Metadata | undefined {
  const { continuing_subword_prefix: prefix, unk_token: unknown } = definition.model;
  const [normalizer, ...others] = [definition.normalizer, definition.pre_tokenizer].flatMap(componentsOf);
  if (!prefix || normalizer?.type !== 'BertNormalizer' || marks.length !== 2) return undefined;
  if (others.map(describeComponent).join() !== 'BertPreTokenizer') return undefined;
  const spell = (token: string, id: number): string =>
    types[id] !== TOKEN_TYPES.normal
      ? token
      : token.startsWith(String(prefix)) && token !== prefix
        ? token.slice(String(prefix).length)
        : `▁${token}`;
  return {
    'tokenizer.ggml.model': ['string', 'bert'],
    'tokenizer.ggml.tokens': ['string', tokens.map(spell)],
    'tokenizer.ggml.normalizer.lowercase': ['bool', normalizer.lowercase as boolean],
    'tokenizer.ggml.normalizer.strip_accents': [
      'bool',
      (normalizer.strip_accents ?? normalizer.lowercase) as boolean,
    ],
    'tokenizer.ggml.unknown_token_id': ['u32', tokens.indexOf(unknown as string)],
    // The key is misspelt in the format.
    'tokenizer.ggml.seperator_token_id': ['u32', marks[1]],
    'tokenizer.ggml.eos_token_id': ['u32', marks[1]],
    'tokenizer.ggml.add_eos_token': ['bool', false],
    'tokenizer.ggml.add_sep_token': ['bool', true],
  };
}

/** An entry for each of the model's rows. */
function vocabularyOf(
  { model, added_tokens: added }: TokenizerDefinition,
  size: number,
): { tokens: string[]; types: number[] } {
  const tokens = Array.from({ length: size }, (_, id) => `[unused ${id}]`);
  const types = tokens.map(() => TOKEN_TYPES.unused);
  const set = (id: number, token: string, type: number): void => {
    if (id < size)
      [tokens[id], types[id]] = [
        token,
        token === model.unk_token && model.byte_fallback ? TOKEN_TYPES.unknown : type,
      ];
  };
  for (const [token, id] of Object.entries(model.vocab as Record<string, number>))
    set(
      id,
      token,
      model.byte_fallback && /^<0x[0-9A-F]{2}>$/.test(token) ? TOKEN_TYPES.byte : TOKEN_TYPES.normal,
    );
  for (const { id, content, special } of added)
    set(id, content, special ? TOKEN_TYPES.control : TOKEN_TYPES.added);
  return { tokens, types };
}

export async function tokenizerMetadata({ model }: ExportJob): Promise<Metadata> {
  const { folder } = model.checkpoint;
  // This also refuses a tokenizer that is missing or damaged.
  const [marked, marks] = await withEncoder(model, (encode) => Promise.all([encode('a'), encode('')]));
  const [definition, settings] = [await readTokenizerDefinition(folder), await readTokenizerSettings(folder)];
  const isBpe = Array.isArray(definition.model.merges);
  const { tokens, types } = vocabularyOf(
    definition,
    Array.isArray(definition.model.vocab) ? 0 : model.architecture.vocabulary,
  );
  const kind = isBpe
    ? (byteLevel(definition) ?? sentencePiece(definition, tokens))
    : wordPiece(definition, tokens, types, marks);
  if (!kind)
    throw cannotHold(
      'GGUF',
      model,
      'its tokenizer is of no kind that lowbit can name to llama.cpp',
      'Export it as safetensors.',
    );

  const [opens, closes] = [marks.includes(marked[0]!), marks.includes(marked.at(-1)!)];
  const named = (key: string): number[] =>
    [tokens.indexOf(contentOf(settings[key]) as string)].filter((id) => id >= 0);
  const ends = [...new Set([...named('eos_token'), ...specialTokens(model, 'eos_token_id')])];
  const template = await readTemplateSource(folder, settings);
  return {
    'tokenizer.ggml.tokens': ['string', tokens],
    'tokenizer.ggml.token_type': ['i32', types],
    'tokenizer.ggml.bos_token_id': [
      'u32',
      opens ? marked[0] : (specialTokens(model, 'bos_token_id')[0] ?? ends[0]),
    ],
    'tokenizer.ggml.eos_token_id': ['u32', ends[0]],
    // Generation also ends at these two.
    'tokenizer.ggml.eot_token_id': ['u32', ends[1]],
    'tokenizer.ggml.eom_token_id': ['u32', ends[2]],
    'tokenizer.ggml.unknown_token_id': ['u32', named('unk_token')[0]],
    'tokenizer.ggml.padding_token_id': ['u32', named('pad_token')[0]],
    'tokenizer.ggml.add_bos_token': ['bool', opens],
    'tokenizer.ggml.add_eos_token': ['bool', closes],
    'tokenizer.chat_template': ['string', typeof template === 'string' ? template : undefined],
    ...kind,
  };
}
