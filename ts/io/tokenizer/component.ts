// One stage of tokenizer.json: a normalizer, a pre-tokenizer, a model, a post-processor or a decoder.
import { toRegExp } from 'oniguruma-to-es';
import { literalPattern } from '../../common/patterns.js';
import { excerpt, isRecord } from '../json.js';
import type { Json } from './files.js';

export type Component = Json;

/** With sequences flattened. */
export function componentsOf(stage: unknown): Component[] {
  if (stage === null || stage === undefined) return [];
  if (!isRecord(stage)) throw new Error(`expected a stage of the tokenizer, found ${excerpt(stage)}`);
  if (stage.type !== 'Sequence') return [stage];
  return [stage.normalizers ?? stage.pretokenizers ?? stage.processors ?? stage.decoders]
    .flat()
    .flatMap(componentsOf);
}

export function unknownComponent(kind: string, { type }: Component): Error {
  return new Error(`the ${kind} ${excerpt(type)} is not supported`);
}

export function stringIn(component: Component, key: string): string {
  const value = component[key];
  if (typeof value === 'string') return value;
  throw new Error(`expected text in "${key}" of ${excerpt(component.type)}, found ${excerpt(value)}`);
}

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
