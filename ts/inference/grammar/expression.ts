// Grammars over bytes, as graphs. A rule that refers to itself is a choice whose options are added later.
import { LowbitError } from '../../common/errors.js';

/** Inclusive ranges of code points in order, with gaps between them. */
export type CharacterSet = readonly (readonly [number, number])[];

export interface Choice {
  kind: 'choice';
  options: Expression[];
}

export type Expression =
  | { kind: 'byte'; low: number; high: number }
  | { kind: 'literal'; bytes: Uint8Array }
  | { kind: 'sequence'; items: readonly Expression[] }
  | { kind: 'repeat'; item: Expression; least: number; most: number }
  /** One character, however many bytes spell it. */
  | { kind: 'character'; set: CharacterSet; spelling: Expression }
  | Choice;

export const byte = (low: number, high = low): Expression => ({ kind: 'byte', low, high });

export const choice = (options: Expression[] = []): Choice => ({ kind: 'choice', options });

export function sequence(...items: (Expression | string)[]): Expression {
  return { kind: 'sequence', items: items.map((item) => (typeof item === 'string' ? literal(item) : item)) };
}

export const EMPTY = sequence();
export const NOTHING: Expression = choice();

export function literal(text: string): Expression {
  return text === '' ? EMPTY : { kind: 'literal', bytes: Buffer.from(text) };
}

export function repeat(item: Expression, least = 0, most = Infinity): Expression {
  return least > most ? NOTHING : { kind: 'repeat', item, least, most };
}

export const optional = (item: Expression): Expression => choice([item, EMPTY]);

/** UTF-8 never has this byte. The tokens that mark the parts of a reply are spelt with it, so no text matches them. */
export const MARKER_BYTE = 0xff;

export function markerToken(name: string): Expression {
  return sequence(byte(MARKER_BYTE), name);
}

/** Any bytes in which `text` does not occur. A rule stands for each length of `text` that has just been matched. */
export function textWithout(text: string): Expression {
  const sought = Buffer.from(text).toString('latin1');
  const rules = Array.from(sought, () => choice([EMPTY]));
  const letters = [...new Set(Buffer.from(text))].toSorted((a, b) => a - b);
  for (const [matched, { options }] of rules.entries()) {
    let low = 0;
    for (const letter of letters) {
      let tail = sought.slice(0, matched) + String.fromCharCode(letter);
      while (!sought.startsWith(tail)) tail = tail.slice(1);
      if (low < letter) options.push(sequence(byte(low, letter - 1), rules[0]!));
      if (tail !== sought) options.push(sequence(byte(letter), rules[tail.length]!));
      low = letter + 1;
    }
    options.push(sequence(byte(low, MARKER_BYTE - 1), rules[0]!));
  }
  return rules[0]!;
}

function partsOf(expression: Expression): readonly Expression[] {
  switch (expression.kind) {
    case 'sequence':
      return expression.items;
    case 'choice':
      return expression.options;
    case 'repeat':
      return [expression.item];
    case 'character':
      return [expression.spelling];
    default:
      return [];
  }
}

/** The expressions under `root` that match at least one text. Entering any other would be a dead end. */
export function productiveUnder(root: Expression): Set<Expression> {
  const users = new Map<Expression, Expression[]>([[root, []]]);
  const awaited = new Map<Expression, number>();
  const productive = new Set<Expression>();
  for (const expression of users.keys()) {
    const parts = partsOf(expression);
    for (const part of parts) {
      if (!users.has(part)) users.set(part, []);
      users.get(part)!.push(expression);
    }
    const { kind } = expression;
    const count = kind === 'choice' ? 1 : kind === 'repeat' && expression.least === 0 ? 0 : parts.length;
    awaited.set(expression, count);
    if (count === 0) productive.add(expression);
  }
  for (const expression of productive) {
    for (const user of users.get(expression)!) {
      awaited.set(user, awaited.get(user)! - 1);
      if (awaited.get(user) === 0) productive.add(user);
    }
  }
  return productive;
}

export function tooComplex(what: string): LowbitError {
  return new LowbitError('LIMIT_EXCEEDED', `The constraint is too complex: ${what}.`);
}

const MOST_RULES = 200_000;

/** Counts the rules that one constraint expands to. */
export class RuleBudget {
  #spent = 0;

  spend(rules = 1): void {
    if ((this.#spent += rules) > MOST_RULES) throw tooComplex(`it expands to more than ${MOST_RULES} rules`);
  }
}
