// Jinja's filters and tests, with the `tojson` of transformers. A test is a filter whose name begins with "is ".
import { checkLength, spend } from './budget.js';
import { attributeOf, capitalized, itemOf, linesOf, plain, replace } from './members.js';
import { COMPARISONS, operate } from './operators.js';
import { fixed, percentFormat, str, toJson } from './spelling.js';
import { concat, countOf, isText, join, lengthOf, read, respell, strip, type Text } from './text.js';
import {
  asInteger,
  asText,
  type Callable,
  callable,
  compare,
  Dict,
  equals,
  expected,
  isNumber,
  isTrue,
  itemsOf,
  type Keywords,
  Lazy,
  optional,
  tupleOf,
  type Value,
} from './values.js';

const NO_KEYWORDS: Keywords = new Map();
const HTML: Record<string, string> = { '&': '&amp;', '<': '&lt;', '>': '&gt;', '"': '&#34;', "'": '&#39;' };

function filter(names: string, run: (...given: Value[]) => Value): Callable {
  return callable(`value ${names}`, run);
}

function method(name: string, value: Value): Value {
  return (attributeOf(str(value), name) as Callable)([], NO_KEYWORDS);
}

/** Follows a path such as "function.name". */
function along(item: Value, path: Value): Value {
  if (path === undefined || path === null) return item;
  const keys = isText(path)
    ? plain(path)
        .split('.')
        .map((key) => (/^\d+$/.test(key) ? BigInt(key) : key))
    : [path];
  return keys.reduce<Value>(itemOf, item);
}

function sortKey(caseSensitive: Value, path: Value): (item: Value) => Value {
  return (item) => {
    const key = along(item, path);
    return isText(key) && !isTrue(caseSensitive) ? read(key).toLowerCase() : key;
  };
}

function sorted(items: readonly Value[], key: (item: Value) => Value, reverse: Value): Value[] {
  return items.toSorted((a, b) => compare(key(a), key(b)) * (isTrue(reverse) ? -1 : 1));
}

function extreme(largest: boolean): Callable {
  return filter('case_sensitive attribute', (items, caseSensitive, path) =>
    sorted(itemsOf(items), sortKey(caseSensitive, path), largest).at(0),
  );
}

function selecting(keeps: boolean, byAttribute: boolean): Callable {
  return ([items, ...rest], keywords) => {
    const [path, name, ...given] = byAttribute ? rest : [undefined, ...rest];
    const passes = (item: Value): boolean =>
      isTrue(name === undefined ? item : applyFilter(`is ${plain(name)}`, [item, ...given], keywords));
    return Lazy.from(
      itemsOf(isTrue(items) ? items : []).filter((item) => passes(along(item, path)) === keeps),
    );
  };
}

const map: Callable = ([items, name, ...given], keywords) => {
  const change = (item: Value): Value => {
    if (name !== undefined) return applyFilter(plain(name), [item, ...given], keywords);
    const found = along(item, keywords.get('attribute'));
    return found === undefined ? keywords.get('default') : found;
  };
  return Lazy.from(itemsOf(isTrue(items) ? items : []).map(change));
};

function parseNumber(value: Value): number | undefined {
  if (value === undefined) throw expected('a number', value);
  if (isNumber(value)) return Number(value);
  const text = isText(value) ? read(value).trim() : '';
  return /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(text) ? Number(text) : undefined;
}

function indentation(width: Value): string {
  return isText(width) ? read(width) : ' '.repeat(Math.max(0, checkLength(asInteger(width))));
}

function entriesOf(value: Value): Value[] {
  if (value instanceof Dict) return value.entries().map(tupleOf);
  throw expected('a dict', value);
}

const length = filter('', (value) =>
  BigInt(isText(value) ? countOf(value) : Array.isArray(value) ? value.length : itemsOf(value).length),
);
const escape = filter('', (value) =>
  respell(str(value), (text) => text.replace(/[&<>"']/g, (one) => HTML[one]!)),
);
const otherwise = filter('default_value boolean', (value, fallback = '', ifFalse) =>
  value === undefined || (isTrue(ifFalse) && !isTrue(value)) ? fallback : value,
);

const FILTERS: Record<string, Callable> = {
  length,
  count: length,
  escape,
  e: escape,
  default: otherwise,
  d: otherwise,
  map,
  min: extreme(false),
  max: extreme(true),
  select: selecting(true, false),
  reject: selecting(false, false),
  selectattr: selecting(true, true),
  rejectattr: selecting(false, true),
  string: filter('', str),
  safe: filter('', str),
  upper: filter('', (value) => method('upper', value)),
  lower: filter('', (value) => method('lower', value)),
  capitalize: filter('', (value) => method('capitalize', value)),
  title: filter('', (value) => respell(str(value), (text) => text.replace(/[^-\s({[<]+/g, capitalized))),
  trim: filter('chars', (value, characters) => strip(str(value), optional(characters, plain))),
  replace: filter('old new count', (value, old, by, count) => replace(str(value), str(old), str(by), count)),
  format: ([form, ...given], keywords) =>
    percentFormat(str(form), keywords.size > 0 ? new Dict(keywords) : tupleOf(given)),
  wordcount: filter('', (value) => BigInt(read(str(value)).match(/[\p{L}\p{N}_]+/gu)?.length ?? 0)),
  indent: filter('width first blank', (value, width = 4n, first, blank) => {
    const margin = indentation(width);
    const indents = (line: Text, index: number): boolean =>
      index === 0 ? isTrue(first) : isTrue(blank) || lengthOf(line) > 0;
    const lines = linesOf(concat(asText(value), '\n'));
    return join(
      lines.map((line, index) => (indents(line, index) ? concat(margin, line) : line)),
      '\n',
    );
  }),
  list: filter('', (value) => [...itemsOf(value)]),
  first: filter('', (value) => itemsOf(value).at(0)),
  last: filter('', (value) => itemsOf(value).at(-1)),
  items: filter('', (value) => Lazy.from(value === undefined ? [] : entriesOf(value))),
  attr: filter('name', (value, name) =>
    value instanceof Dict ? undefined : attributeOf(value, plain(name)),
  ),
  reverse: filter('', (value) =>
    isText(value) ? join(itemsOf(value).toReversed() as Text[]) : Lazy.from(itemsOf(value).toReversed()),
  ),
  join: filter('d attribute', (items, separator, path) =>
    join(
      itemsOf(items).map((item) => str(along(item, path))),
      str(separator),
    ),
  ),
  sort: filter('reverse case_sensitive attribute', (items, reverse, caseSensitive, path) =>
    sorted(itemsOf(items), sortKey(caseSensitive, path), reverse),
  ),
  dictsort: filter('case_sensitive by reverse', (dict, caseSensitive, by, reverse) =>
    sorted(entriesOf(dict), sortKey(caseSensitive, equals(by, 'value') ? 1n : 0n), reverse),
  ),
  unique: filter('case_sensitive attribute', (value, caseSensitive, path) => {
    const items = itemsOf(value);
    const keys = items.map(sortKey(caseSensitive, path));
    const firsts = new Dict(keys.map((key, index) => [key, index] as const).toReversed());
    return Lazy.from(items.filter((_, index) => firsts.get(keys[index]) === index));
  }),
  sum: filter('attribute start', (items, path, start = 0n) =>
    itemsOf(items).reduce<Value>((sum, item) => operate('+', sum, along(item, path)), start),
  ),
  abs: filter('', (value) => (compare(value, 0n) < 0 ? operate('-', 0n, value) : value)),
  float: filter('default', (value, fallback = 0) => parseNumber(value) ?? fallback),
  int: filter('default', (value, fallback = 0n) => {
    const number = parseNumber(value);
    return typeof value === 'bigint' ? value : number === undefined ? fallback : BigInt(Math.trunc(number));
  }),
  round: filter('precision method', (value, precision = 0n, how = 'common') => {
    if (!isNumber(value)) throw expected('a number', value);
    const [way, digits] = [plain(how), asInteger(precision)];
    if (way === 'ceil' || way === 'floor') return Math[way](Number(value) * 10 ** digits) / 10 ** digits;
    return typeof value === 'number' ? Number(fixed(value, digits)) : value;
  }),
  tojson: filter('ensure_ascii indent separators sort_keys', (value, ascii, width, separators, sortKeys) => {
    const indent = optional(width, indentation);
    const [item = indent === undefined ? ', ' : ',', key = ': '] =
      optional(separators, itemsOf)?.map(asText) ?? [];
    return toJson(value, {
      ascii: isTrue(ascii),
      indent,
      separators: [item, key],
      sortKeys: isTrue(sortKeys),
    });
  }),
};

const isCollection = (value: Value): boolean =>
  value === undefined || isText(value) || Array.isArray(value) || value instanceof Dict;

const TESTS: Record<string, (value: Value, other: Value) => Value> = {
  defined: (value) => value !== undefined,
  undefined: (value) => value === undefined,
  none: (value) => value === null,
  true: (value) => value === true,
  false: (value) => value === false,
  boolean: (value) => typeof value === 'boolean',
  integer: (value) => typeof value === 'bigint',
  float: (value) => typeof value === 'number',
  number: isNumber,
  string: isText,
  mapping: (value) => value instanceof Dict,
  iterable: isCollection,
  sequence: (value) => isCollection(value) && !(value instanceof Lazy),
  callable: (value) => typeof value === 'function',
  lower: (value) => method('islower', value),
  upper: (value) => method('isupper', value),
  odd: (value) => equals(operate('%', value, 2n), 1n),
  even: (value) => equals(operate('%', value, 2n), 0n),
  divisibleby: (value, other) => equals(operate('%', value, other), 0n),
  sameas: (value, other) => value === other,
  ...Object.fromEntries(
    ['== eq equalto', '!= ne', '< lt lessthan', '<= le', '> gt greaterthan', '>= ge', 'in'].flatMap(
      (line) => {
        const names = line.split(' ');
        return names.map((name) => [name, COMPARISONS.get(names[0]!)!]);
      },
    ),
  ),
};

/** The template is at fault, and not the messages. */
export class Unsupported extends Error {}

export function applyFilter(name: string, given: readonly Value[], keywords: Keywords): Value {
  spend(1);
  if (Object.hasOwn(FILTERS, name)) return FILTERS[name]!(given, keywords);
  const [, negated, test = ''] = /^is (not )?(.*)$/.exec(name) ?? [];
  if (Object.hasOwn(TESTS, test)) return isTrue(TESTS[test]!(given[0], given[1])) !== Boolean(negated);
  throw new Unsupported(test ? `the test "${test}"` : `the filter "${name}"`);
}
