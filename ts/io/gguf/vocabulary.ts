// How GGUF names the kinds of token, and the ways to cut text into words.
import type { Component } from '../tokenizer/component.js';
import { QWEN2_WORDS } from '../tokenizer/vocabulary-files.js';

export const TOKEN_TYPES = { normal: 1, unknown: 2, control: 3, added: 4, unused: 5, byte: 6 };

/** The score of a token that no merge makes. */
export const NEVER_MERGED = -1e9;

const [UPPER, LOWER] = [String.raw`[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]`, String.raw`[\p{Ll}\p{Lm}\p{Lo}\p{M}]`];
const LEAD = String.raw`[^\r\n\p{L}\p{N}]?`;
const TEKKEN_WORDS = String.raw`${LEAD}${UPPER}*${LOWER}+|${LEAD}${UPPER}+${LOWER}*|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+`;
const CONTRACTION = "(?i:'s|'t|'re|'ve|'m|'ll|'d)";
const QWEN35_WORDS = String.raw`${CONTRACTION}|${LEAD}[\p{L}\p{M}]+|\p{N}| ?[^\s\p{L}\p{M}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+`;
const O200K_WORDS = TEKKEN_WORDS.replace(`${LOWER}+|`, `${LOWER}+${CONTRACTION}?|`).replace(
  String.raw`*|\p{N}|`,
  String.raw`*${CONTRACTION}?|\p{N}{1,3}|`,
);

const LLAMA3_WORDS = QWEN2_WORDS.replace('|\\p{N}|', '|\\p{N}{1,3}|');

export interface Splitter {
  /** Values of `tokenizer.ggml.pre`. lowbit writes the first. */
  names: string[];
  components: Component[];
  /** A word that is in the vocabulary is one token, whatever the merges would make of it. Texts then begin with BOS. */
  ignoresMerges?: boolean;
}

function byteLevel(splits: boolean): Component {
  return { type: 'ByteLevel', add_prefix_space: false, use_regex: splits };
}

function byPattern(Regex: string): Component[] {
  return [{ type: 'Split', pattern: { Regex }, behavior: 'Isolated', invert: false }, byteLevel(false)];
}

/** llama.cpp knows these only by name. */
export const SPLITTERS: readonly Splitter[] = [
  { names: ['gpt-2', 'phi-2', 'roberta-bpe', 'mpt', 'olmo'], components: [byteLevel(true)] },
  {
    names: ['smollm', 'starcoder', 'refact'],
    components: [{ type: 'Digits', individual_digits: true }, byteLevel(true)],
  },
  {
    names: ['llama-bpe', 'llama3', 'llama-v3', 'falcon3', 'pixtral'],
    components: byPattern(LLAMA3_WORDS),
    ignoresMerges: true,
  },
  { names: ['dbrx', 'smaug-bpe'], components: byPattern(LLAMA3_WORDS) },
  { names: ['qwen2', 'deepseek-r1-qwen'], components: byPattern(QWEN2_WORDS) },
  { names: ['tekken'], components: byPattern(TEKKEN_WORDS), ignoresMerges: true },
  { names: ['qwen35'], components: byPattern(QWEN35_WORDS) },
  { names: ['gpt-4o'], components: byPattern(O200K_WORDS) },
];
