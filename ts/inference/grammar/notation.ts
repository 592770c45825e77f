// How a JSON value is written. Some models write their tools' arguments in notations of their own.
import { isRecord } from '../../io/json.js';
import { ANY_CHARACTER, inJson, inUtf8, setOf, type Spelling, without } from './characters.js';
import { choice, EMPTY, type Expression, literal, optional, repeat, sequence } from './expression.js';

export interface StringStyle {
  quote: Expression;
  spell: Spelling;
  /** Of a string that is known. */
  escape(text: string): string;
  /** The inside of a string that has no rules. */
  anyText: Expression;
}

export interface Notation {
  key: StringStyle;
  string: StringStyle;
  /** Inside brackets. */
  space: Expression;
  comma: Expression;
  braces: readonly [string, string];
  member(key: Expression, value: Expression): Expression;
  /** Whether members come in alphabetical order, and not as the schema declares them. */
  sorts?: boolean;
  /** Of the values inside an object or an array, if it is another. */
  inner?: Notation;
}

const anyOf = (characters: string): Expression => inUtf8(setOf(characters));
const HEX = anyOf('0123456789abcdefABCDEF');
const hex = (count: number): Expression => repeat(HEX, count, count);

/** `\u` with a character's number, or twice with a pair of surrogates. */
const NUMBERED = choice([
  sequence(anyOf('0123456789abcefABCEF'), hex(3)),
  sequence(anyOf('dD'), anyOf('01234567'), hex(2)),
  sequence(anyOf('dD'), anyOf('89abAB'), hex(2), '\\u', anyOf('dD'), anyOf('cdefCDEF'), hex(2)),
]);

const JSON_STRING: StringStyle = {
  quote: literal('"'),
  spell: inJson,
  escape: (text) => JSON.stringify(text).slice(1, -1),
  anyText: repeat(choice([inJson(ANY_CHARACTER), literal('\\/'), sequence('\\u', NUMBERED)])),
};

/** One space, or one line break with its indent. More would let a model write blanks for ever. */
export const SPACE = optional(choice([literal(' '), sequence('\n', repeat(anyOf(' \t'), 0, 40))]));

export const JSON_NOTATION: Notation = {
  key: JSON_STRING,
  string: JSON_STRING,
  space: SPACE,
  comma: sequence(',', SPACE),
  braces: ['{', '}'],
  member: (key, value) => sequence(key, ':', optional(literal(' ')), value),
};

/** Strings without escapes, which therefore cannot hold the characters that would end them. */
export function plainStrings(barred: string, quote = EMPTY, anyText?: Expression): StringStyle {
  const spell: Spelling = (set) => inUtf8(without(set, setOf(barred)));
  return { quote, spell, escape: (text) => text, anyText: anyText ?? repeat(spell(ANY_CHARACTER), 1) };
}

export function quoted({ quote }: StringStyle, text: Expression | string): Expression {
  return sequence(quote, text, quote);
}

export function bracketed(
  { space }: Notation,
  [open, close]: readonly [string, string],
  items: Expression,
  mayBeEmpty: boolean,
): Expression {
  const inside = sequence(space, items, space);
  return sequence(open, mayBeEmpty ? optional(inside) : inside, close);
}

export function constantGrammar(value: unknown, notation: Notation): Expression {
  if (typeof value === 'string') return quoted(notation.string, notation.string.escape(value));
  if (typeof value !== 'object' || value === null) return literal(JSON.stringify(value));
  const { key, comma, inner = notation } = notation;
  const items = Object.entries(value).flatMap(([name, item], index) => {
    const own = constantGrammar(item, inner);
    return [
      index > 0 ? comma : EMPTY,
      isRecord(value) ? notation.member(quoted(key, key.escape(name)), own) : own,
    ];
  });
  const brackets = isRecord(value) ? notation.braces : (['[', ']'] as const);
  return bracketed(notation, brackets, { kind: 'sequence', items }, items.length === 0);
}
