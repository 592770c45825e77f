// Attributes, items and slices, and the methods of strings, lists and dicts. None of them changes its value.
import { SPACE } from '../python-space.js';
import { literalPattern } from '../../common/patterns.js';
import { spend } from './budget.js';
import { braceFormat, pad } from './spelling.js';
import {
  charactersOf,
  countOf,
  hasPairs,
  isText,
  join,
  lengthOf,
  read,
  respell,
  slice,
  splitAt,
  strip,
  type Text,
} from './text.js';
import {
  asInteger,
  asText,
  type Callable,
  callable,
  Dict,
  equals,
  expected,
  isTrue,
  itemsOf,
  Namespace,
  optional,
  Tuple,
  tupleOf,
  type Value,
} from './values.js';

type Methods<Self> = Record<string, (self: Self) => Callable>;

const SPACES = new RegExp(`[${SPACE}]+`, 'g');
const ALL_SPACE = new RegExp(`^[${SPACE}]+$`);
const LINE_ENDS = new RegExp(String.raw`\r\n|[\n-\r\x1c-\x1e\x85\u2028\u2029]`, 'g');

export function plain(value: Value): string {
  return read(asText(value));
}

export function capitalized(text: string): string {
  return text.toLowerCase().replace(/^./su, (first) => first.toUpperCase());
}

export function linesOf(text: Text): Text[] {
  const lines = splitAt(text, LINE_ENDS);
  return lengthOf(lines.at(-1)!) === 0 ? lines.slice(0, -1) : lines;
}

export function replace(text: Text, old: Value, replacement: Value, count: Value): Text {
  return join(splitAt(text, literalPattern(plain(old)), optional(count, asInteger)), asText(replacement));
}

function splitting(fromRight: boolean): (self: Text) => Callable {
  return (self) =>
    callable('sep maxsplit', (separator, count) => {
      const [most, mark] = [optional(count, asInteger), optional(separator, plain)];
      if (mark === '') throw new Error('cannot split at an empty separator');
      if (mark) return splitAt(self, literalPattern(mark), most, fromRight);
      const trimmed = strip(self, undefined, fromRight ? 'right' : 'left');
      return splitAt(trimmed, SPACES, most, fromRight).filter(lengthOf);
    });
}

function partitioning(fromRight: boolean): (self: Text) => Callable {
  return (self) =>
    callable('sep', (separator) => {
      const [before, after] = splitAt(self, literalPattern(plain(separator)), 1, fromRight);
      if (after === undefined) return tupleOf(fromRight ? ['', '', self] : [self, '', '']);
      return tupleOf([before, slice(self, lengthOf(before!), lengthOf(self) - lengthOf(after)), after]);
    });
}

function finding(fromRight: boolean, mustFind: boolean): (self: Text) => Callable {
  return (self) =>
    callable('sub start end', (sought, start, end) => {
      const part = asText(sliceOf(self, start, end));
      const at = read(part)[fromRight ? 'lastIndexOf' : 'indexOf'](plain(sought));
      if (at < 0 && mustFind) throw new Error('substring not found');
      return BigInt(
        at < 0 ? -1 : countOf(asText(sliceOf(self, 0n, start ?? 0n))) + countOf(slice(part, 0, at)),
      );
    });
}

function affixed(method: 'startsWith' | 'endsWith'): (self: Text) => Callable {
  return (self) =>
    callable('affix start end', (affix, start, end) => {
      const text = plain(sliceOf(self, start, end));
      return (affix instanceof Tuple ? affix : [affix]).some((one) => text[method](plain(one)));
    });
}

const spelt = (change: (text: string) => string) => (self: Text) => callable('', () => respell(self, change));
const matching = (pattern: RegExp) => (self: Text) => callable('', () => pattern.test(read(self)));
const stripping = (side?: 'left' | 'right') => (self: Text) =>
  callable('chars', (characters) => strip(self, optional(characters, plain), side));
const padding = (align: string) => (self: Text) =>
  callable('width fillchar', (width, fill) => pad(self, asInteger(width), align, optional(fill, plain)));

const STRING_METHODS: Methods<Text> = {
  upper: spelt((text) => text.toUpperCase()),
  lower: spelt((text) => text.toLowerCase()),
  capitalize: spelt(capitalized),
  title: spelt((text) => text.replace(/\p{Cased}+/gu, capitalized)),
  strip: stripping(),
  lstrip: stripping('left'),
  rstrip: stripping('right'),
  ljust: padding('<'),
  rjust: padding('>'),
  split: splitting(false),
  rsplit: splitting(true),
  partition: partitioning(false),
  rpartition: partitioning(true),
  find: finding(false, false),
  rfind: finding(true, false),
  index: finding(false, true),
  rindex: finding(true, true),
  startswith: affixed('startsWith'),
  endswith: affixed('endsWith'),
  isdigit: matching(/^[\p{Nd}²³¹]+$/u),
  isdecimal: matching(/^\p{Nd}+$/u),
  isnumeric: matching(/^\p{N}+$/u),
  isalpha: matching(/^\p{L}+$/u),
  isalnum: matching(/^[\p{L}\p{N}]+$/u),
  isspace: matching(ALL_SPACE),
  islower: matching(/^(?=.*\p{Lowercase})\P{Uppercase}*$/su),
  isupper: matching(/^(?=.*\p{Uppercase})\P{Lowercase}*$/su),
  splitlines: (self) => callable('', () => linesOf(self)),
  zfill: (self) => callable('width', (width) => pad(self, asInteger(width), '>', '0')),
  count: (self) =>
    callable('sub', (sought) => BigInt(splitAt(self, literalPattern(plain(sought))).length - 1)),
  replace: (self) => callable('old new count', (old, by, count) => replace(self, old, by, count)),
  join: (self) => callable('iterable', (items) => join(itemsOf(items).map(asText), self)),
  format: (self) => (positional, keywords) => braceFormat(self, positional, keywords),
  removeprefix: (self) =>
    callable('prefix', (prefix) =>
      read(self).startsWith(plain(prefix)) ? slice(self, plain(prefix).length) : self,
    ),
  removesuffix: (self) =>
    callable('suffix', (suffix) =>
      read(self).endsWith(plain(suffix)) ? slice(self, 0, lengthOf(self) - plain(suffix).length) : self,
    ),
};

const LIST_METHODS: Methods<Value[]> = {
  copy: (self) => callable('', () => [...itemsOf(self)]),
  count: (self) => callable('value', (value) => BigInt(self.filter((item) => equals(item, value)).length)),
  index: (self) =>
    callable('value', (value) => {
      const at = self.findIndex((item) => equals(item, value));
      if (at < 0) throw new Error('the value is not in the list');
      return BigInt(at);
    }),
};

const DICT_METHODS: Methods<Dict> = {
  copy: (self) => callable('', () => self),
  items: (self) => callable('', () => self.entries().map(tupleOf)),
  keys: (self) => callable('', () => self.entries().map(([key]) => key)),
  values: (self) => callable('', () => self.entries().map(([, value]) => value)),
  get: (self) => (given) => (self.has(given[0]) ? self.get(given[0]) : given.length > 1 ? given[1] : null),
};

function methodOf(object: Value, name: string): Value {
  const bound = <Self>(methods: Methods<Self>, self: Self): Value =>
    Object.hasOwn(methods, name) ? methods[name]!(self) : undefined;
  if (isText(object)) return bound(STRING_METHODS, object);
  if (Array.isArray(object)) return bound(LIST_METHODS, object);
  if (object instanceof Dict) return bound(DICT_METHODS, object);
  return object instanceof Namespace ? object.attributes.get(name) : undefined;
}

/** `object[key]`. As in Jinja, an item comes before an attribute here, and after it in `attributeOf`. */
export function itemOf(object: Value, key: Value): Value {
  if (object === undefined)
    throw new Error(`cannot read ${isText(key) ? `"${read(key)}"` : 'an item'} of an undefined value`);
  if (object instanceof Dict && object.has(key)) return object.get(key);
  if (isText(key)) return methodOf(object, read(key));
  if (typeof key !== 'bigint' && typeof key !== 'boolean') return undefined;
  if (Array.isArray(object)) return object.at(Number(key));
  if (!isText(object)) return undefined;
  const character = sliceOf(object, BigInt(key), key === -1n ? null : BigInt(key) + 1n);
  return isTrue(character) ? character : undefined;
}

export function attributeOf(object: Value, name: string): Value {
  const method = methodOf(object, name);
  return method === undefined ? itemOf(object, name) : method;
}

export function sliceOf(object: Value, start: Value, stop: Value, step?: Value): Value {
  const [from, to, stride = 1] = [start, stop, step].map((bound) => optional(bound, asInteger));
  if (isText(object)) {
    if (stride === 1 && !hasPairs(object)) return slice(object, from ?? 0, to);
    return from === undefined && to === undefined && stride === 1
      ? object
      : join(sliceOf(charactersOf(object), start, stop, step) as Text[]);
  }
  if (!Array.isArray(object)) throw expected('a string or a list to slice', object);
  if (stride === 0) throw new Error('the step of a slice cannot be zero');
  // Counting from the other end turns a backward slice into a forward one.
  const mirror = (bound: number | undefined): number | undefined =>
    bound === undefined ? bound : -1 - bound;
  const span = stride > 0 ? object.slice(from, to) : object.toReversed().slice(mirror(from), mirror(to));
  spend((stride > 0 ? span : object).length / 4);
  const items = span.filter((_, index) => index % stride === 0);
  return object instanceof Tuple ? tupleOf(items) : items;
}
