// Builds the like of tokenizer.json from the older files, as the tokenizer classes of transformers do.
import { LowbitError } from '../../common/errors.js';
import { type Json, jsonIn, textIn, type TokenizerFiles } from './files.js';
import { contentOf } from './settings.js';

export const QWEN2_WORDS = String.raw`(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+`;

const END_OF_TEXT = '<|endoftext|>';

export interface Family {
  files: readonly string[];
  /** The settings that apply unless the checkpoint has its own. */
  defaults: Json;
  stages(files: TokenizerFiles, settings: Json): Json;
  /** The tokens before and after a text. */
  marks(settings: Json): [unknown, unknown];
  /** How those go around a pair. */
  pair?: 'bert' | 'roberta';
}

function linesOf(files: TokenizerFiles, name: string): string[] {
  return textIn(files, name)!
    .replace(/\r?\n$/, '')
    .split(/\r?\n/);
}

function byteLevel(files: TokenizerFiles): Json {
  const merges = linesOf(files, 'merges.txt').filter((line) => line !== '' && !line.startsWith('#version'));
  return {
    model: { type: 'BPE', vocab: jsonIn(files, 'vocab.json'), merges },
    pre_tokenizer: { type: 'ByteLevel', add_prefix_space: false },
    decoder: { type: 'ByteLevel' },
  };
}

const GPT2: Family = {
  files: ['vocab.json', 'merges.txt'],
  defaults: { bos_token: END_OF_TEXT, eos_token: END_OF_TEXT, unk_token: END_OF_TEXT },
  stages: byteLevel,
  marks: (settings) => [
    settings.add_bos_token && settings.bos_token,
    settings.add_eos_token && settings.eos_token,
  ],
};

const QWEN2: Family = {
  ...GPT2,
  defaults: { eos_token: END_OF_TEXT, unk_token: END_OF_TEXT, pad_token: END_OF_TEXT },
  stages: (files) => ({
    ...byteLevel(files),
    normalizer: { type: 'NFC' },
    pre_tokenizer: {
      type: 'Sequence',
      pretokenizers: [
        { type: 'Split', pattern: { Regex: QWEN2_WORDS }, behavior: 'Isolated' },
        { type: 'ByteLevel', add_prefix_space: false, use_regex: false },
      ],
    },
  }),
};

const ROBERTA: Family = {
  ...GPT2,
  defaults: {
    bos_token: '<s>',
    eos_token: '</s>',
    cls_token: '<s>',
    sep_token: '</s>',
    unk_token: '<unk>',
    pad_token: '<pad>',
    mask_token: '<mask>',
  },
  marks: (settings) => [settings.cls_token, settings.sep_token],
  pair: 'roberta',
};

const BERT: Family = {
  files: ['vocab.txt'],
  defaults: {
    unk_token: '[UNK]',
    sep_token: '[SEP]',
    pad_token: '[PAD]',
    cls_token: '[CLS]',
    mask_token: '[MASK]',
  },
  stages: (files, settings) => ({
    model: {
      type: 'WordPiece',
      vocab: Object.fromEntries(
        linesOf(files, 'vocab.txt').map((line, id) => [line.replace(/\p{White_Space}+$/u, ''), id]),
      ),
      unk_token: contentOf(settings.unk_token),
      continuing_subword_prefix: '##',
    },
    normalizer: { type: 'BertNormalizer', clean_text: true, handle_chinese_chars: true, lowercase: true },
    pre_tokenizer: { type: 'BertPreTokenizer' },
    decoder: { type: 'WordPiece', prefix: '##' },
  }),
  marks: ROBERTA.marks,
  pair: 'bert',
};

const FAMILIES = new Map([
  ['gpt2', GPT2],
  ['qwen2', QWEN2],
  ['qwen3', QWEN2],
  ['roberta', ROBERTA],
  ['bart', ROBERTA],
  ['bert', BERT],
  ['distilbert', BERT],
  ['electra', BERT],
]);

/** The older files do not say how text is split into words, and that differs between families. */
export function familyOf({ folder, vocabularies }: TokenizerFiles, name = 'gpt2'): Family {
  const family = FAMILIES.get(name);
  if (family?.files.every((file) => vocabularies.includes(file))) return family;
  throw new LowbitError(
    'UNSUPPORTED_MODEL',
    `${folder}: expected tokenizer.json, found only ${vocabularies.join(', ')} for a "${name}" tokenizer. ` +
      'Write it with transformers: AutoTokenizer.from_pretrained(folder).save_pretrained(folder).',
  );
}
