// The strings and numbers that some schemas allow.
import { excerpt } from '../../io/json.js';
import { ANY_CHARACTER, inUtf8 } from './characters.js';
import { Automaton } from './automaton.js';
import { type Expression, repeat, type RuleBudget } from './expression.js';
import { FORMATS } from './formats.js';
import type { StringStyle } from './notation.js';
import { type Bound, numberGrammar } from './numbers.js';
import type { Lengths } from './intersection.js';
import { regexGrammar } from './regex.js';
import { type Keywords, unenforceable, valuesOf } from './schema-reader.js';

const PATTERN = { name: 'the schema\'s keyword "pattern"', searches: true };

function lengthsOf(parts: readonly Keywords[]): Lengths {
  return [Math.max(0, ...valuesOf(parts, 'minLength')), Math.min(...valuesOf(parts, 'maxLength'))];
}

function patternsOf(parts: readonly Keywords[]): string[] {
  const formats = valuesOf(parts, 'format').map((format) => {
    if (!FORMATS.has(format)) throw unenforceable('format', `with the value ${excerpt(format)}`);
    return `^(${FORMATS.get(format)})$`;
  });
  return [...new Set([...valuesOf(parts, 'pattern'), ...formats])];
}

/** Without its quotes. */
export function stringGrammar(
  parts: readonly Keywords[],
  { spell, anyText }: StringStyle,
  budget: RuleBudget,
): Expression {
  const [patterns, [least, most]] = [patternsOf(parts), lengthsOf(parts)];
  if (patterns.length > 0) return regexGrammar(patterns, { ...PATTERN, spell, budget }, [least, most]);
  return least === 0 && most === Infinity ? anyText : repeat(spell(ANY_CHARACTER), least, most);
}

/** On an automaton, since a user's pattern could keep a backtracking engine busy for ever. */
export function patternTest(pattern: string, budget: RuleBudget): (text: string) => boolean {
  const automaton = new Automaton(regexGrammar([pattern], { ...PATTERN, spell: inUtf8, budget }));
  return (text) => automaton.accepts(automaton.after(automaton.start, Buffer.from(text)));
}

export function stringTest(parts: readonly Keywords[], budget: RuleBudget): (text: string) => boolean {
  const [least, most] = lengthsOf(parts);
  const tests = patternsOf(parts).map((pattern) => patternTest(pattern, budget));
  return (text) => [...text].length >= least && [...text].length <= most && tests.every((test) => test(text));
}

/** In draft 4, the exclusive keyword is a flag on the other. */
function boundsOf(parts: readonly Keywords[], side: 'Minimum' | 'Maximum'): Bound[] {
  return parts.flatMap((part) => {
    const [plain, exclusive] = [side === 'Minimum' ? part.minimum : part.maximum, part[`exclusive${side}`]];
    return [
      ...(plain === undefined ? [] : [{ value: plain, exclusive: exclusive === true }]),
      ...(typeof exclusive === 'number' ? [{ value: exclusive, exclusive: true }] : []),
    ];
  });
}

export function numbersOf(parts: readonly Keywords[], isInteger: boolean, budget: RuleBudget): Expression {
  const steps = valuesOf(parts, 'multipleOf');
  if (steps.some((step) => step !== 1)) throw unenforceable('multipleOf');
  const [lower, upper] = [boundsOf(parts, 'Minimum'), boundsOf(parts, 'Maximum')];
  budget.spend(100 * (lower.length + upper.length));
  return numberGrammar(isInteger || steps.length > 0, lower, upper);
}

export function fitsNumber(parts: readonly Keywords[], number: number): boolean {
  const isWithin =
    (sign: number) =>
    ({ value, exclusive }: Bound): boolean =>
      value === number ? !exclusive : sign * number > sign * value;
  return (
    boundsOf(parts, 'Minimum').every(isWithin(1)) &&
    boundsOf(parts, 'Maximum').every(isWithin(-1)) &&
    valuesOf(parts, 'multipleOf').every((step) => Number.isInteger(number / step))
  );
}
