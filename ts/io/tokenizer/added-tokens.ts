// Finds added tokens in a text: the leftmost, and of those the longest.
import type { AddedToken } from './definition.js';
import { spaceAfter, spaceBefore } from './normalizers.js';
import { WORD_CHARACTERS } from './pre-tokenizers.js';

export interface Found {
  token: AddedToken;
  start: number;
  end: number;
}

/** False for an occurrence that is to stay text. */
export type Accepts = (found: Found) => boolean;

interface Node {
  children?: Map<number, Node>;
  token?: AddedToken;
}

const ENDS_WORD = new RegExp(`[${WORD_CHARACTERS}]$`, 'u');
const STARTS_WORD = new RegExp(`^[${WORD_CHARACTERS}]`, 'u');

function anyOf(units: readonly number[]): string {
  return `[${Array.from(new Set(units), (unit) => `\\u${unit.toString(16).padStart(4, '0')}`).join('')}]`;
}

export class AddedTokenFinder {
  readonly #root: Node = {};
  readonly #starts: RegExp;

  /** Each token comes with the text to look for. */
  constructor(tokens: Iterable<readonly [string, AddedToken]>) {
    for (const [text, token] of tokens) {
      let node = this.#root;
      for (let i = 0; i < text.length; i++) {
        const children = (node.children ??= new Map());
        if (!children.has(text.charCodeAt(i))) children.set(text.charCodeAt(i), {});
        node = children.get(text.charCodeAt(i))!;
      }
      node.token ??= token;
    }
    // Two units rule out far more places than one, which may be the space before every word.
    const firsts = [...(this.#root.children ?? [])];
    const whole = anyOf(firsts.flatMap(([unit, { token }]) => (token ? [unit] : [])));
    const seconds = anyOf(firsts.flatMap(([, { children }]) => [...(children?.keys() ?? [])]));
    this.#starts = new RegExp(`${anyOf(firsts.map(([unit]) => unit))}(?:(?=${seconds})|(?<=${whole}))`, 'g');
  }

  get isEmpty(): boolean {
    return !this.#root.children;
  }

  /** The first token from `from` on. */
  find(text: string, from: number, accepts: Accepts): Found | undefined {
    if (this.isEmpty) return undefined;
    for (this.#starts.lastIndex = from; this.#starts.test(text);) {
      const start = this.#starts.lastIndex - 1;
      let longest: Found | undefined;
      for (
        let end = start, node: Node | undefined = this.#root;
        node;
        node = node.children?.get(text.charCodeAt(end++))
      ) {
        const found = end > start && node.token && { token: node.token, start, end };
        if (found && accepts(found)) longest = found;
      }
      if (!longest) continue;
      const inWord =
        longest.token.singleWord &&
        (ENDS_WORD.test(text.slice(Math.max(0, start - 2), start)) ||
          STARTS_WORD.test(text.slice(longest.end, longest.end + 2)));
      if (!inWord) return longest;
      this.#starts.lastIndex = longest.end;
    }
    return undefined;
  }

  /** The text from `start` to `end`, which may be empty, and the token that follows it, unless it is the last. */
  *split(text: string, accepts: Accepts): Generator<{ start: number; end: number; token?: AddedToken }> {
    let start = 0;
    for (let found = this.find(text, 0, accepts); found; found = this.find(text, found.end, accepts)) {
      const { token } = found;
      const end = token.lstrip && found.start > start ? spaceBefore(text, found.start) : found.start;
      yield { start, end, token };
      start = token.rstrip ? spaceAfter(text, Math.max(start, found.end)) : found.end;
    }
    yield { start, end: text.length };
  }
}
