import { checkLength, spend, spendOnText } from './budget.js';
import { percentFormat, str } from './spelling.js';
import { concat, isText, lengthOf, originsOf, Quoted, read } from './text.js';
import { compare, contains, equals, isNumber, Tuple, tupleOf, typeName, type Value } from './values.js';

const LARGEST_INTEGER = 2n ** 1024n;

export const COMPARISONS = new Map<string, (left: Value, right: Value) => boolean>([
  ['==', equals],
  ['!=', (left, right) => !equals(left, right)],
  ['<', (left, right) => compare(left, right) < 0],
  ['<=', (left, right) => compare(left, right) <= 0],
  ['>', (left, right) => compare(left, right) > 0],
  ['>=', (left, right) => compare(left, right) >= 0],
  ['in', (left, right) => contains(right, left)],
  ['not in', (left, right) => !contains(right, left)],
]);

/** A remainder has the sign of the divisor. */
const ON_FLOATS: Record<string, (a: number, b: number) => number> = {
  '+': (a, b) => a + b,
  '-': (a, b) => a - b,
  '*': (a, b) => a * b,
  '/': (a, b) => a / b,
  '//': (a, b) => Math.floor(a / b),
  '%': (a, b) => (a % b !== 0 && a < 0 !== b < 0 ? (a % b) + b : a % b),
  '**': (a, b) => a ** b,
};

const ON_INTEGERS: Record<string, (a: bigint, b: bigint) => bigint> = {
  '+': (a, b) => a + b,
  '-': (a, b) => a - b,
  '*': (a, b) => a * b,
  '//': (a, b) => (a - (((a % b) + b) % b)) / b,
  '%': (a, b) => ((a % b) + b) % b,
  '**': (a, b) => (b > 1024n ? LARGEST_INTEGER : a ** b),
};

function arithmetic(
  operator: string,
  left: boolean | bigint | number,
  right: boolean | bigint | number,
): Value {
  if (['/', '//', '%'].includes(operator) && !right) throw new Error('division by zero');
  const whole = typeof left !== 'number' && typeof right !== 'number';
  if (!whole || operator === '/' || (operator === '**' && Number(right) < 0))
    return ON_FLOATS[operator]!(Number(left), Number(right));
  const result = ON_INTEGERS[operator]!(BigInt(left), BigInt(right));
  if (result >= LARGEST_INTEGER || result <= -LARGEST_INTEGER) throw new Error('an integer is too large');
  return result;
}

function repeated(sequence: Value, count: Value): Value {
  if (typeof count !== 'bigint' && typeof count !== 'boolean') return undefined;
  const times = Math.max(0, Number(count));
  if (Array.isArray(sequence)) {
    spend(checkLength(times * sequence.length));
    return Array.from({ length: times * sequence.length }, (_, at) => sequence[at % sequence.length]);
  }
  if (!isText(sequence)) return undefined;
  spendOnText(times * lengthOf(sequence));
  return new Quoted(read(sequence).repeat(times), originsOf(sequence).repeat(times));
}

export function operate(operator: string, left: Value, right: Value): Value {
  const comparison = COMPARISONS.get(operator);
  if (comparison) return comparison(left, right);
  if (operator === '~') return concat(str(left), str(right));
  if (isNumber(left) && isNumber(right)) return arithmetic(operator, left, right);
  if (operator === '+' && isText(left) && isText(right)) return concat(left, right);
  if (operator === '+' && Array.isArray(left) && Array.isArray(right)) {
    // Copying items is much cheaper than a step, and templates build lists an item at a time.
    spendOnText(4 * (left.length + right.length));
    return left instanceof Tuple ? tupleOf(left.concat(right)) : left.concat(right);
  }
  if (operator === '%' && isText(left)) return percentFormat(left, right);
  const product = operator === '*' ? (repeated(left, right) ?? repeated(right, left)) : undefined;
  if (product !== undefined) return product;
  throw new Error(`cannot apply ${operator} to ${typeName(left)} and ${typeName(right)}`);
}
