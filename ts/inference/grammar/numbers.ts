// JSON numbers between two bounds.
import { byte, choice, EMPTY, type Expression, literal, optional, repeat, sequence } from './expression.js';

export interface Bound {
  value: number;
  exclusive: boolean;
}

const digits = (low = 0, high = 9): Expression => byte(0x30 + low, 0x30 + high);

/** Limits on digits keep a model from counting for ever. These hold any 64-bit integer and any double. */
const WHOLE_DIGITS = 20;
const FRACTION_DIGITS = 20;

const INTEGER = sequence(
  optional(literal('-')),
  choice([literal('0'), sequence(digits(1), repeat(digits(), 0, WHOLE_DIGITS - 1))]),
);
const NUMBER = sequence(
  INTEGER,
  optional(sequence('.', repeat(digits(), 1, FRACTION_DIGITS))),
  optional(
    sequence(
      choice([literal('e'), literal('E')]),
      optional(choice([literal('+'), literal('-')])),
      repeat(digits(), 1, 2),
    ),
  ),
);

function nextDoubleUp(value: number): number {
  if (value === 0) return Number.MIN_VALUE;
  const bits = new BigInt64Array(Float64Array.of(value).buffer);
  bits[0]! += value > 0 ? 1n : -1n;
  return new Float64Array(bits.buffer)[0]!;
}

/** The shortest decimal that reads as `value`, as an integer and a power of ten. */
function decimalOf(value: number): [bigint, number] {
  const [mantissa, exponent] = value.toExponential().split('e') as [string, string];
  return [BigInt(mantissa.replace('.', '')), Number(exponent) - (mantissa.split('.')[1]?.length ?? 0)];
}

/**
 * The least count of 10^-places that is above all the bounds, also once it has been read as a double. Rounding keeps
 * order, so any decimal from the shortest one of a double upwards reads as that double or more.
 */
function leastAbove(bounds: readonly Bound[], places: number): bigint {
  const least = bounds.map(({ value, exclusive }) => (exclusive ? nextDoubleUp(value) : value));
  const [mantissa, exponent] = decimalOf(Math.min(Math.max(...least), Number.MAX_VALUE));
  if (exponent + places >= 0) return mantissa * 10n ** BigInt(exponent + places);
  const unit = 10n ** BigInt(-exponent - places);
  return mantissa / unit + BigInt(mantissa % unit > 0n);
}

/** Digits from `low` to `high`, which are equally long, with a point after `whole` of them. Last zeros may be left out. */
function digitsBetween(low: string, high: string, whole: number): Expression {
  const from = (at: number, onLow: boolean, onHigh: boolean): Expression => {
    if (at === low.length) return EMPTY;
    if (!onLow && !onHigh) {
      const places = low.length - Math.max(at, whole);
      if (at > whole) return repeat(digits(), 0, places);
      const fraction = optional(sequence('.', repeat(digits(), 1, places)));
      return sequence(repeat(digits(), whole - at, whole - at), fraction);
    }
    const [least, most] = [onLow ? Number(low[at]) : -1, onHigh ? Number(high[at]) : 10];
    const next = choice();
    if (onLow) next.options.push(sequence(digits(least, least), from(at + 1, true, least === most)));
    if (onHigh && most > least) next.options.push(sequence(digits(most, most), from(at + 1, false, true)));
    if (most - least > 1)
      next.options.push(sequence(digits(least + 1, most - 1), from(at + 1, false, false)));
    const more = at === whole ? sequence('.', next) : next;
    return at >= whole && !(onLow && /[1-9]/.test(low.slice(at))) ? optional(more) : more;
  };
  return from(0, true, true);
}

/** Of `low` to `high` times 10^-places, neither negative. */
function magnitudes(low: bigint, high: bigint, places: number): Expression {
  const options: Expression[] = [];
  for (let whole = 1, first = 0n; first <= high; whole++) {
    const end = 10n ** BigInt(whole + places);
    const [least, most] = [low > first ? low : first, high < end ? high : end - 1n];
    const padded = (value: bigint): string => value.toString().padStart(whole + places, '0');
    if (least <= most) options.push(digitsBetween(padded(least), padded(most), whole));
    first = end;
  }
  return choice(options);
}

/** With a bound, they have no exponent, and only as many digits as the bounds or the limits above. */
export function numberGrammar(
  isInteger: boolean,
  lower: readonly Bound[],
  upper: readonly Bound[],
): Expression {
  const given = [...lower, ...upper].map(({ value }) => value);
  if (given.length === 0) return isInteger ? INTEGER : NUMBER;
  const places = isInteger ? 0 : Math.max(FRACTION_DIGITS, ...given.map((value) => 1 - decimalOf(value)[1]));
  const negated = upper.map(({ value, exclusive }) => ({ value: -value, exclusive }));
  // A side goes no further from zero than the limit on digits, or than ten times the other side's bound.
  const reach = (other: readonly Bound[]): Bound => ({
    value: -Math.min(Number.MAX_VALUE, Math.max(10 ** WHOLE_DIGITS, ...other.map(({ value }) => 10 * value))),
    exclusive: false,
  });
  const low = leastAbove([...lower, reach(negated)], places);
  const high = -leastAbove([...negated, reach(lower)], places);
  return choice([
    magnitudes(low > 0n ? low : 0n, high, places),
    sequence('-', magnitudes(high < 0n ? -high : 1n, -low, places)),
  ]);
}
