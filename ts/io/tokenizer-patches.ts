// Adjusts a tokenizer of @huggingface/tokenizers where its ids would differ from those of the Rust library that
// models are trained with, and where it is slow.

import { isRecord } from './json.js';

interface PreTokenizer {
  tokenizers?: PreTokenizer[];
  pattern?: RegExp;
  pre_tokenize_text(text: string, options?: unknown): string[];
}

interface BpeModel {
  merges: [string, string][];
  end_of_word_suffix?: string | null;
  cache: { get(word: string): string[] | undefined; put(word: string, tokens: string[]): void };
  bpe(word: string): string[];
}

/** Shorter words are left whole, as the library caches them. */
const LONG_WORD = 32;
const CACHED_WORDS = 50_000;

export function patchPreTokenizer(stage: unknown, config: unknown): void {
  if (!isRecord(config)) return;
  const target = stage as PreTokenizer;
  if (config.type === 'Sequence') {
    target.tokenizers!.forEach((inner, i) =>
      patchPreTokenizer(inner, (config.pretokenizers as unknown[])[i]),
    );
  } else if (config.type === 'ByteLevel') {
    // JavaScript's \s takes in U+FEFF and leaves out U+0085.
    const source = target
      .pattern!.source.replaceAll('\\s', '\\p{White_Space}')
      .replaceAll('\\S', '\\P{White_Space}');
    target.pattern = new RegExp(source, 'gu');
  } else if (config.type === 'Digits') {
    // Numerals of every script count, not only ASCII.
    target.pattern = config.individual_digits ? /\P{N}+|\p{N}/gu : /\P{N}+|\p{N}+/gu;
  } else if (config.type === 'Metaspace' && config.split !== false) {
    // The library never starts a new word at the replacement character.
    const replace = target.pre_tokenize_text.bind(target);
    const wordStart = new RegExp(
      `(?=\\u{${String(config.replacement ?? '▁')
        .codePointAt(0)!
        .toString(16)}})`,
      'u',
    );
    target.pre_tokenize_text = (text, options) =>
      replace(text, options).flatMap((part) => part.split(wordStart));
  }
}

/**
 * A SentencePiece-style tokenizer treats a whole text as one word, at hundreds of bytes of heap a character.
 * No token can span two neighbouring characters that no merge joins, so cutting there changes no id.
 */
export function cutLongWords(model: object): void {
  const target = model as BpeModel;
  if (!('bpe' in model) || target.end_of_word_suffix) return;
  const joined = new Set(target.merges.map(([left, right]) => left.slice(-1) + right.slice(0, 1)));
  const merge = target.bpe.bind(target);
  target.bpe = (word) => {
    if (word.length < LONG_WORD) return merge(word);
    const tokens: string[] = [];
    for (let start = 0, end = 1; end <= word.length; end++) {
      const insideCharacter = word.codePointAt(end - 1)! > 0xffff;
      if (end < word.length && (insideCharacter || joined.has(word.slice(end - 1, end + 1)))) continue;
      for (const token of merge(word.slice(start, end))) tokens.push(token);
      start = end;
    }
    return tokens;
  };
}

/** The library's cache deletes and inserts a word on every hit, which is slow in V8 when one word repeats. */
export function replaceWordCache(model: object): void {
  if (!('bpe' in model)) return;
  const words = new Map<string, string[]>();
  (model as BpeModel).cache = {
    get: (word) => words.get(word),
    put(word, tokens) {
      if (words.size >= CACHED_WORDS) words.clear();
      words.set(word, tokens);
    },
  };
}
