// The patterns of tokenizer.json.
import { createRequire } from 'node:module';
import type * as Oniguruma from 'oniguruma-to-es';
import { literalPattern } from '../../common/patterns.js';
import { excerpt, isRecord } from '../json.js';
import { type Component, stringIn } from './component.js';

const WORD = String.raw`\p{Alphabetic}\p{M}\p{Nd}\p{Pc}`;
/** Outside brackets, Oniguruma takes these numerals too. */
const BARE_WORD = `[${WORD}²³¹¼½¾]`;
const WORD_EDGE = `(?:(?<=${BARE_WORD})(?!${BARE_WORD})|(?<!${BARE_WORD})(?=${BARE_WORD}))`;

/** oniguruma-to-es takes every numeral for a word character, so the class is spelt out for it. */
function withExactWords(source: string): string {
  let depth = 0;
  return source.replace(/\\.|[[\]]/gs, (token) => {
    if (token.length === 1) depth = Math.max(0, depth + (token === '[' ? 1 : -1));
    const word = depth > 0 ? `[${WORD}]` : BARE_WORD;
    if (token === '\\w' || token === '\\W') return token === '\\w' ? word : `[^${word.slice(1)}`;
    return token === '\\b' && depth === 0 ? WORD_EDGE : token;
  });
}

/** The file's regular expressions are Oniguruma's, in which `\s`, `\w` and `^` mean other things than here. */
export function patternIn({ pattern }: Component): RegExp {
  if (!isRecord(pattern)) throw new Error(`expected a pattern, found ${excerpt(pattern)}`);
  if ('String' in pattern) return literalPattern(stringIn(pattern, 'String'));
  // Loading it is a third of a tokenizer's start, and many tokenizers have no such pattern.
  const { toRegExp } = createRequire(import.meta.url)('oniguruma-to-es') as typeof Oniguruma;
  try {
    // A letter that never matches keeps one `(?i:)` from becoming a flag, with which `\p{L}` would match a mark.
    return toRegExp(`${withExactWords(stringIn(pattern, 'Regex'))}|(?!)a`, {
      global: true,
      target: 'ES2024',
    });
  } catch (error) {
    throw new Error(`the pattern ${excerpt(pattern.Regex)} is not supported`, { cause: error });
  }
}
