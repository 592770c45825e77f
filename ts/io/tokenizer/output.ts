// Where a model puts the ids of words.
import type { Steps } from '../steps.js';

const CACHED_WORDS = 100_000;
const LONGEST_CACHED = 96;

/** The ids of recent words. Most words of a text have been seen before. */
export class WordCache {
  readonly #ids = new Map<string, number[]>();

  get(word: string): ArrayLike<number> | undefined {
    return word.length > LONGEST_CACHED ? undefined : this.#ids.get(word);
  }

  /** Remembers the ids from `start` on. */
  set(word: string, ids: IdList, start: number): void {
    if (word.length > LONGEST_CACHED) return;
    if (this.#ids.size >= CACHED_WORDS) this.#ids.clear();
    // A slice would keep the whole text that it was cut from in memory.
    this.#ids.set(` ${word}`.slice(1), ids.copyFrom(start));
  }
}

export class IdList {
  length = 0;
  #ids = new Int32Array(16);

  push(id: number): void {
    if (this.length === this.#ids.length) {
      const larger = new Int32Array(2 * this.length);
      larger.set(this.#ids);
      this.#ids = larger;
    }
    this.#ids[this.length++] = id;
  }

  pushAll(ids: ArrayLike<number>): void {
    for (let i = 0; i < ids.length; i++) this.push(ids[i]!);
  }

  copyFrom(start: number): number[] {
    const ids: number[] = [];
    for (let i = start; i < this.length; i++) ids.push(this.#ids[i]!);
    return ids;
  }

  toArray(before: readonly number[] = [], after: readonly number[] = []): Int32Array<ArrayBuffer> {
    const ids = new Int32Array(before.length + this.length + after.length);
    ids.set(before);
    ids.set(this.#ids.subarray(0, this.length), before.length);
    ids.set(after, before.length + this.length);
    return ids;
  }
}

/** The ids that a model may give for words, and what it gave before. */
export class Lexicon {
  readonly words = new WordCache();
  /** For the parts that a model cuts long words into. */
  readonly parts = new WordCache();

  /** Some vocabularies can spell a control token from its text, which would undo its quoting in a chat. */
  constructor(readonly barred: ReadonlySet<number> = new Set()) {}
}

export type WordModel = (word: string, ids: IdList, lexicon: Lexicon) => Steps;

export function byteToken(byte: number): string {
  return `<0x${byte.toString(16).toUpperCase().padStart(2, '0')}>`;
}

/** The tokens `<0x00>` to `<0xFF>` that spell a text, if the vocabulary has them. */
export function byteTokens(vocabulary: ReadonlyMap<string, number>): (text: string) => number[] | undefined {
  const idOfByte = Array.from({ length: 256 }, (_, byte) => vocabulary.get(byteToken(byte)));
  return (text) => {
    const ids = Array.from(Buffer.from(text), (byte) => idOfByte[byte]);
    return ids.includes(undefined) ? undefined : (ids as number[]);
  };
}

/** Like Python's tokenizers, this fails only when a text needs the token. */
export function requireUnknown(id: number | undefined): number {
  if (id === undefined) throw new Error('the text needs the unknown token, which the vocabulary lacks');
  return id;
}
