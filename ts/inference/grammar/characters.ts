// Sets of code points, and their spellings in UTF-8 and in JSON strings.
import { byte, type CharacterSet, choice, type Expression, literal, sequence } from './expression.js';

export type { CharacterSet };

export type Spelling = (set: CharacterSet) => Expression;

const LAST = 0x10ffff;

/** Surrogates are not characters. */
export const ANY_CHARACTER: CharacterSet = [
  [0, 0xd7ff],
  [0xe000, LAST],
];

export function union(ranges: CharacterSet): CharacterSet {
  const merged: [number, number][] = [];
  for (const [low, high] of ranges.toSorted((a, b) => a[0] - b[0])) {
    const last = merged.at(-1);
    if (last && low <= last[1] + 1) last[1] = Math.max(last[1], high);
    else merged.push([low, high]);
  }
  return merged;
}

export function complement(set: CharacterSet): CharacterSet {
  return [...set, [LAST + 1]]
    .map(([low], index) => [(set[index - 1]?.[1] ?? -1) + 1, low - 1] as const)
    .filter(([low, high]) => low <= high);
}

export function without(set: CharacterSet, removed: CharacterSet): CharacterSet {
  return complement(union([...complement(set), ...removed]));
}

export function setOf(characters: Iterable<string>): CharacterSet {
  return union(Array.from(characters, (one) => [one.codePointAt(0)!, one.codePointAt(0)!]));
}

/** The last code point of each length, in bytes, but the longest. */
const LENGTH_ENDS = [0x7f, 0x7ff, 0xffff];

/** A range is cut until each of its bytes runs over a range of its own, whatever the others are. */
function utf8Ranges(low: number, high: number): Expression[] {
  const cuts = [...LENGTH_ENDS];
  for (let bits = 6; low > 0x7f && bits <= 18 && low >> bits !== high >> bits; bits += 6) {
    const rest = (1 << bits) - 1;
    if ((low & rest) !== 0) cuts.push(low | rest);
    if ((high & rest) !== rest) cuts.push((high & ~rest) - 1);
  }
  const cut = cuts.find((end) => low <= end && end < high);
  if (cut !== undefined) return [...utf8Ranges(low, cut), ...utf8Ranges(cut + 1, high)];
  const [first, last] = [low, high].map((point) => Buffer.from(String.fromCodePoint(point)));
  return [sequence(...Array.from(first!, (value, at) => byte(value, last![at])))];
}

export const inUtf8: Spelling = (set) =>
  choice(without(set, complement(ANY_CHARACTER)).flatMap(([low, high]) => utf8Ranges(low, high)));

const ESCAPED = [...Array(32).keys(), 0x22, 0x5c];
const ESCAPED_SET = union(ESCAPED.map((point) => [point, point]));

/** As `JSON.stringify` writes them. */
export const inJson: Spelling = (set) =>
  choice([
    inUtf8(without(set, ESCAPED_SET)),
    ...ESCAPED.filter((point) => set.some(([low, high]) => low <= point && point <= high)).map((point) =>
      literal(JSON.stringify(String.fromCharCode(point)).slice(1, -1)),
    ),
  ]);
