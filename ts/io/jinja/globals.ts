// The functions that transformers gives to every template.
import { spend } from './budget.js';
import { Unsupported } from './filters.js';
import { TUPLE } from './lexer.js';
import { plain } from './members.js';
import { str } from './spelling.js';
import { read } from './text.js';
import {
  asInteger,
  callable,
  Dict,
  itemsOf,
  type Keywords,
  Namespace,
  tupleOf,
  type Value,
} from './values.js';

/** Jinja's sandbox allows no more. */
const LONGEST_RANGE = 100_000;

const MONTHS = 'January February March April May June July August September October November December'.split(
  ' ',
);
const DAYS = 'Sunday Monday Tuesday Wednesday Thursday Friday Saturday'.split(' ');
const COMPOUNDS: Record<string, string> = {
  c: '%a %b %e %T %Y',
  D: '%m/%d/%y',
  x: '%m/%d/%y',
  F: '%Y-%m-%d',
  R: '%H:%M',
  T: '%H:%M:%S',
  X: '%H:%M:%S',
};

/** In local time and the C locale. */
export function strftime(format: string, date: Date): string {
  const [year, month, day, hours] = [date.getFullYear(), date.getMonth(), date.getDate(), date.getHours()];
  const fields: Record<string, string | [value: number, width: number, fill?: string]> = {
    Y: [year, 4],
    y: [year % 100, 2],
    m: [month + 1, 2],
    d: [day, 2],
    e: [day, 2, ' '],
    j: [(Date.UTC(year, month, day) - Date.UTC(year, 0, 0)) / 86_400_000, 3],
    H: [hours, 2],
    I: [hours % 12 || 12, 2],
    M: [date.getMinutes(), 2],
    S: [date.getSeconds(), 2],
    f: [date.getMilliseconds() * 1000, 6],
    w: [date.getDay(), 1],
    u: [date.getDay() || 7, 1],
    p: hours < 12 ? 'AM' : 'PM',
    B: MONTHS[month]!,
    b: MONTHS[month]!.slice(0, 3),
    A: DAYS[date.getDay()]!,
    a: DAYS[date.getDay()]!.slice(0, 3),
    // Python's `datetime.now()` has no zone.
    z: '',
    Z: '',
    '%': '%',
  };
  return format.replace(/%(-?)(.)/g, (whole, unpadded: string, letter: string) => {
    spend(4);
    const field = COMPOUNDS[letter] ? strftime(COMPOUNDS[letter], date) : fields[letter];
    if (field === undefined) throw new Unsupported(`"${whole}" in strftime_now`);
    return typeof field === 'string'
      ? field
      : String(field[0]).padStart(unpadded ? 0 : field[1], field[2] ?? '0');
  });
}

function entriesOf([source]: readonly Value[], keywords: Keywords): [Value, Value][] {
  const given = source instanceof Dict ? source.entries() : itemsOf(source).map(itemsOf);
  return [...given, ...keywords] as [Value, Value][];
}

function range(given: readonly Value[]): Value {
  const [start, stop, step = 1] = [...(given.length === 1 ? [0n] : []), ...given].map(asInteger) as [
    number,
    number,
    number?,
  ];
  const length = Math.max(0, Math.ceil((stop - start) / step));
  if (step === 0 || !(length <= LONGEST_RANGE))
    throw new Error(`a range may have at most ${LONGEST_RANGE} items`);
  spend(length);
  return Array.from({ length }, (_, index) => BigInt(start + index * step));
}

/** What `raise_exception` throws. */
export class Raised extends Error {}

export const GLOBALS = new Map<string, Value>([
  ['true', true],
  ['True', true],
  ['false', false],
  ['False', false],
  ['none', null],
  ['None', null],
  [TUPLE, tupleOf],
  ['range', range],
  ['dict', (given, keywords) => new Dict(entriesOf(given, keywords))],
  [
    'namespace',
    (given, keywords) =>
      new Namespace(new Map(entriesOf(given, keywords).map(([key, value]) => [plain(key), value]))),
  ],
  ['strftime_now', callable('format', (format) => strftime(plain(format), new Date()))],
  [
    'raise_exception',
    callable('message', (message) => {
      throw new Raised(read(str(message)));
    }),
  ],
]);
