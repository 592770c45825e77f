// Seeded changes to one place of a nested value.
import type { Random } from '../../ts/common/random.js';

const WRONG = [
  undefined,
  null,
  true,
  '',
  'x',
  '__proto__',
  {},
  [],
  [0],
  -1,
  0,
  0.5,
  1,
  7,
  2 ** 16,
  2 ** 31,
  2 ** 32 + 1,
  2 ** 53,
  -(2 ** 31),
  1e-45,
  1e39,
  NaN,
  Infinity,
];

export function pick<Item>(random: Random, items: readonly Item[]) {
  return items[random.below(items.length)];
}

/** A native handle has no prototype. */
function isContainer(value) {
  return (
    typeof value === 'object' && value !== null && !ArrayBuffer.isView(value) && Object.keys(value).length > 0
  );
}

/** Every place in a value but its root, with what is there. */
export function placesOf(value, path: string[] = []): [string[], any][] {
  if (!isContainer(value)) return [];
  return Object.entries(value).flatMap(
    ([key, inner]) => [[[...path, key], inner], ...placesOf(inner, [...path, key])] as any,
  );
}

function replaced(value, [key, ...rest]: string[], by) {
  if (key === undefined) return by;
  return Object.assign(Array.isArray(value) ? [...value] : { ...value }, {
    [key]: replaced(value[key], rest, by),
  });
}

/** Near misses pass more checks than nonsense does. */
function nearMisses(random: Random, value): unknown[] {
  if (typeof value === 'number')
    return [value - 1, value + 1, value + 4, value + 64, 2 * value, value >> 1, -value];
  if (typeof value === 'bigint') return [-1n, value + 1n, value << 200n];
  if (typeof value === 'boolean') return [!value];
  if (Array.isArray(value)) return [value.slice(1), value.toReversed(), [...value, ...value]];
  if (!ArrayBuffer.isView(value)) return [];
  const array = value as Int32Array;
  const changed = array.slice();
  changed[random.below(array.length)] = pick(random, [-1, 0, 1, 33, 1000, 2 ** 31 - 1, NaN]);
  return [changed, changed, array.slice(1), array.slice(0, 0), new Uint16Array(array.length)];
}

/** Returns a changed copy, and words for the change. `others` are values from like places elsewhere. */
export function mutated<Value>(random: Random, value: Value, others: (key: string) => unknown[] = () => []) {
  const places = placesOf(value);
  const [path, found] = pick(random, places);
  const kin = places.map(([, other]) => other).filter((other) => typeof other === typeof found);
  const choices = [WRONG, nearMisses(random, found), nearMisses(random, found), kin, others(path.at(-1)!)];
  const by = pick(
    random,
    pick(
      random,
      choices.filter((some) => some.length > 0),
    ),
  );
  return {
    value: replaced(value, path, by) as Value,
    change: `${path.join('.')} = ${typeof by === 'object' ? 'an object' : String(by)}`,
  };
}

/** FUZZ=n multiplies the number of cases. */
export function cases(count: number) {
  return Math.ceil(count * Number(process.env.FUZZ ?? 1));
}
