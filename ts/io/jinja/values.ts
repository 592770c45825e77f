// Python's values. An int is a bigint, a float a number, None is null, and Jinja's Undefined is undefined.
import { isRecord } from '../json.js';
import { spend } from './budget.js';
import { charactersOf, isText, lengthOf, type Origin, quote, read, type Text } from './text.js';

export type Keywords = ReadonlyMap<string, Value>;
export type Callable = (positional: readonly Value[], keywords: Keywords) => Value;
export type Value =
  undefined | null | boolean | bigint | number | Text | Value[] | Dict | Namespace | Callable;

export class Tuple extends Array<Value> {
  static override get [Symbol.species](): ArrayConstructor {
    return Array;
  }
}

/** What `map` and `select` give. In Python it is a generator, and so true even when it has no items. */
export class Lazy extends Array<Value> {
  static override get [Symbol.species](): ArrayConstructor {
    return Array;
  }
}

export function tupleOf(items: readonly Value[]): Tuple {
  return Tuple.from(items);
}

export class Dict {
  /** Whether the template has looked a key up. */
  consulted = false;
  readonly #entries = new Map<unknown, [Value, Value]>();

  constructor(entries: Iterable<readonly [Value, Value]> = []) {
    for (const [key, value] of entries) this.#entries.set(hashOf(key), [key, value]);
  }

  get size(): number {
    return this.#entries.size;
  }

  has(key: Value): boolean {
    return this.#entries.has(hashOf(key));
  }

  get(key: Value): Value {
    this.consulted = true;
    return this.#entries.get(hashOf(key))?.[1];
  }

  entries(): [Value, Value][] {
    spend(this.size);
    return [...this.#entries.values()];
  }
}

/** An object with attributes: `namespace()` and `loop`. */
export class Namespace {
  constructor(readonly attributes: Map<string, Value>) {}
}

function hashOf(key: Value): unknown {
  if (isText(key)) return typeof key === 'string' ? key : key.text;
  return isNumber(key) ? Number(key) : key;
}

/** JSON does not tell 1.0 from 1, so a whole number is an int. */
export function fromJson(value: unknown, origin: Origin): Value {
  if (typeof value === 'string') return quote(value, origin);
  if (typeof value === 'number')
    return Number.isInteger(value) && Math.abs(value) < 1e21 ? BigInt(value) : value;
  if (Array.isArray(value)) return value.map((item) => fromJson(item, origin));
  if (!isRecord(value)) return value as Value;
  return new Dict(Object.entries(value).map(([key, item]) => [quote(key, origin), fromJson(item, origin)]));
}

export function isNumber(value: Value): value is boolean | bigint | number {
  return typeof value === 'boolean' || typeof value === 'bigint' || typeof value === 'number';
}

export function typeName(value: Value): string {
  if (value === undefined) return 'an undefined value';
  if (value === null) return 'None';
  if (isText(value)) return 'a string';
  if (isNumber(value)) return 'a number';
  if (Array.isArray(value)) return 'a list';
  return value instanceof Dict ? 'a dict' : 'an object';
}

export function expected(what: string, value: Value): Error {
  return new Error(`expected ${what}, found ${typeName(value)}`);
}

export function asText(value: Value): Text {
  if (isText(value)) return value;
  throw expected('a string', value);
}

export function asInteger(value: Value): number {
  if (typeof value === 'bigint' || typeof value === 'boolean') return Number(value);
  throw expected('an integer', value);
}

/** For an argument that defaults to None. */
export function optional<Result>(value: Value, convert: (given: Value) => Result): Result | undefined {
  return value === undefined || value === null ? undefined : convert(value);
}

export function isTrue(value: Value): boolean {
  if (isText(value)) return lengthOf(value) > 0;
  if (Array.isArray(value)) return value.length > 0 || value instanceof Lazy;
  return value instanceof Dict ? value.size > 0 : Boolean(value);
}

export function itemsOf(value: Value): readonly Value[] {
  if (value === undefined) return [];
  if (isText(value)) return charactersOf(value);
  if (value instanceof Dict) return value.entries().map(([key]) => key);
  if (!Array.isArray(value)) throw expected('something to iterate over', value);
  spend(value.length);
  return value;
}

export function equals(left: Value, right: Value): boolean {
  spend(1);
  if (isText(left) && isText(right)) return lengthOf(left) === lengthOf(right) && read(left) === read(right);
  if (isNumber(left) && isNumber(right)) return compare(left, right) === 0;
  if (Array.isArray(left) && Array.isArray(right)) {
    const alike = left instanceof Tuple === right instanceof Tuple && left.length === right.length;
    return alike && left.every((item, index) => equals(item, right[index]));
  }
  if (left instanceof Dict && right instanceof Dict) {
    const same = ([key, item]: [Value, Value]): boolean => right.has(key) && equals(item, right.get(key));
    return left.size === right.size && left.entries().every(same);
  }
  return left === right;
}

/** Negative if `left` is less. */
export function compare(left: Value, right: Value): number {
  spend(1);
  if (isNumber(left) && isNumber(right)) return left < right ? -1 : Number(left > right);
  // UTF-8 sorts as code points do.
  if (isText(left) && isText(right)) return Buffer.compare(Buffer.from(read(left)), Buffer.from(read(right)));
  if (!Array.isArray(left) || !Array.isArray(right))
    throw new Error(`cannot compare ${typeName(left)} with ${typeName(right)}`);
  const index = left.findIndex((item, at) => at < right.length && !equals(item, right[at]));
  return index < 0 ? left.length - right.length : compare(left[index], right[index]);
}

export function contains(container: Value, item: Value): boolean {
  if (isText(container)) return read(container).includes(read(asText(item)));
  return container instanceof Dict
    ? container.has(item)
    : itemsOf(container).some((one) => equals(one, item));
}

/** A function that takes its arguments by position or by these names. */
export function callable(names: string, run: (...given: Value[]) => Value): Callable {
  const parameters = names.split(' ').filter(Boolean);
  return (positional, keywords) => {
    if (positional.length > parameters.length) throw new Error(`expected only the arguments (${names})`);
    const given = [...positional];
    for (const [name, value] of keywords) {
      if (!parameters.includes(name)) throw new Error(`expected the arguments (${names}), found "${name}"`);
      given[parameters.indexOf(name)] = value;
    }
    return run(...given);
  };
}
