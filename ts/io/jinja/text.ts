// Strings that remember who wrote each character, through every cut and join that a template makes.
import { IS_SPACE } from '../python-space.js';
import { checkLength, spend, spendOnText } from './budget.js';

export const Origin = { template: 't', assistant: 'a', developer: 'd', user: 'u' } as const;
export type Origin = (typeof Origin)[keyof typeof Origin];

export class Quoted {
  constructor(
    readonly text: string,
    /** An `Origin` for each UTF-16 unit. */
    readonly origins: string,
  ) {}
}

/** A plain string is the template's own. */
export type Text = string | Quoted;

export function isText(value: unknown): value is Text {
  return typeof value === 'string' || value instanceof Quoted;
}

export function quote(text: string, origin: Origin): Text {
  return origin === Origin.template ? text : new Quoted(text, origin.repeat(text.length));
}

function unread(text: Text): string {
  return typeof text === 'string' ? text : text.text;
}

export function lengthOf(text: Text): number {
  return unread(text).length;
}

/** The characters, at the cost of reading them all. */
export function read(text: Text): string {
  spendOnText(lengthOf(text));
  return unread(text);
}

export function originsOf(text: Text): string {
  return typeof text === 'string' ? Origin.template.repeat(text.length) : text.origins;
}

export function concat(left: Text, right: Text): Text {
  checkLength(lengthOf(left) + lengthOf(right));
  if (typeof left === 'string' && typeof right === 'string') return left + right;
  return new Quoted(unread(left) + unread(right), originsOf(left) + originsOf(right));
}

export function join(texts: readonly Text[], separator: Text = ''): Text {
  spend(texts.length);
  return texts.length === 0 ? '' : texts.reduce((all, text) => concat(concat(all, separator), text));
}

export function slice(text: Text, start: number, end?: number): Text {
  if (typeof text === 'string') return text.slice(start, end);
  return new Quoted(text.text.slice(start, end), text.origins.slice(start, end));
}

/** For a change of spelling, such as upper case. If the length changes, the least trusted origin takes it all. */
export function respell(text: Text, change: (plain: string) => string): Text {
  const changed = change(read(text));
  spendOnText(changed.length);
  if (typeof text === 'string') return changed;
  if (changed.length === text.text.length) return new Quoted(changed, text.origins);
  const present = [Origin.developer, Origin.user, Origin.assistant].find((one) => text.origins.includes(one));
  return quote(changed, present ?? Origin.template);
}

/** Python counts and indexes code points. */
export function charactersOf(text: Text): Text[] {
  spend(lengthOf(text));
  let end = 0;
  return Array.from(unread(text), ({ length }) => slice(text, end, (end += length)));
}

export function hasPairs(text: Text): boolean {
  return /[\ud800-\udbff]/.test(read(text));
}

export function countOf(text: Text): number {
  return hasPairs(text) ? charactersOf(text).length : lengthOf(text);
}

export function strip(text: Text, characters: string | undefined, side?: 'left' | 'right'): Text {
  const plain = read(text);
  const set = characters === undefined ? undefined : new Set(characters);
  const width = (one: string): number => ((set ? set.has(one) : IS_SPACE.test(one)) ? one.length : 0);
  let [start, end] = [0, plain.length];
  for (let step = 1; side !== 'right' && step > 0 && start < end; start += step)
    step = width(String.fromCodePoint(plain.codePointAt(start)!));
  for (let step = 1; side !== 'left' && step > 0 && start < end; end -= step)
    step = width(plain.slice(end - (plain.codePointAt(end - 2)! > 0xffff ? 2 : 1), end));
  spend(plain.length - (end - start));
  return slice(text, start, end);
}

/** The pieces between matches of a global pattern. `most` matches count, from the left or the right. */
export function splitAt(text: Text, pattern: RegExp, most = -1, fromRight = false): Text[] {
  let cuts: [number, number][] = [];
  for (const match of read(text).matchAll(pattern)) {
    if (cuts.length === most && !fromRight) break;
    spend(2);
    cuts.push([match.index, match.index + match[0].length]);
  }
  if (fromRight && most >= 0) cuts = cuts.slice(Math.max(0, cuts.length - most));
  return [0, ...cuts.map(([, end]) => end)].map((start, index) => slice(text, start, cuts[index]?.[0]));
}
