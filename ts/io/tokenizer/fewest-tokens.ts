// A lower bound on the tokens of a text, many times quicker than tokenizing, so that a prompt that cannot fit is
// refused at once. From each byte the longest token reaches only so far, and no tokenizer covers the text in fewer
// jumps than one that always takes the farthest reach. Hash collisions lengthen a reach, and so keep the bound true.
import type { Steps } from '../steps.js';
import { bytesSpeltBy, characterOf } from './byte-level.js';
import type { TokenizerDefinition } from './definition.js';
import { byteToken } from './output.js';

const [PREFIX, TOKEN] = [1, 2];
const SLOTS_PER_TOKEN = 32;
const BYTES_PER_STEP = 2 ** 14;
const BYTES = Array.from({ length: 256 }, (_, byte) => byte);
const LOSSLESS = ['ByteLevel', 'Split', 'Digits', 'Punctuation', 'Metaspace'];

function extend(hash: number, byte: number): number {
  return Math.imul(hash ^ (hash >>> 15) ^ (byte + 1), 0x9e3779b1);
}

export class FewestTokens {
  /** By the hash of some bytes: whether a token starts with them, or is them. */
  readonly #slots: Uint8Array;
  readonly #shift: number;
  /** 1 for a byte that a byte-level vocabulary lacks, and so drops. */
  readonly #dropped: Uint8Array;
  #longest = 0;

  private constructor(
    { vocabulary, preTokenizers }: TokenizerDefinition,
    private readonly byteLevel: boolean,
  ) {
    this.#shift = Math.max(8, Math.clz32(vocabulary.size * SLOTS_PER_TOKEN));
    this.#slots = new Uint8Array(2 ** (32 - this.#shift));
    this.#dropped = Uint8Array.from(BYTES, (byte) => Number(byteLevel && !vocabulary.has(characterOf(byte))));
    const prepends = preTokenizers.some(({ type, add_prefix_space: adds }) => adds || type === 'Metaspace');
    for (const token of vocabulary.keys()) {
      const bytes = this.#kept(byteLevel ? bytesSpeltBy(token) : Buffer.from(token));
      this.#add(bytes);
      if (prepends && bytes[0] === 0x20) this.#add(bytes.subarray(1));
    }
  }

  /** Undefined for a tokenizer that removes delimiters, or has one token for any run of unknown characters. */
  static of(definition: TokenizerDefinition): FewestTokens | undefined {
    const { model, preTokenizers, vocabulary } = definition;
    if (model.type !== 'BPE' || model.continuing_subword_prefix || model.end_of_word_suffix) return undefined;
    if (
      preTokenizers.some(({ type, behavior }) => !LOSSLESS.includes(type as string) || behavior === 'Removed')
    )
      return undefined;
    const changes = preTokenizers
      .flatMap(({ type, replacement }) => (type === 'ByteLevel' ? type : (replacement ?? [])))
      .join();
    const byteLevel = changes === 'ByteLevel';
    const fallsBack = model.byte_fallback && BYTES.every((byte) => vocabulary.has(byteToken(byte)));
    return byteLevel || (fallsBack && ['', '▁'].includes(changes))
      ? new FewestTokens(definition, byteLevel)
      : undefined;
  }

  /** Adds to `count.length` as it goes. */
  *count(text: string, count: { length: number }): Steps {
    const bytes = this.#kept(Buffer.from(text));
    // The jumps so far can end anywhere up to `covered`.
    const state = { covered: 0, farthest: 0 };
    for (let start = 0; start < bytes.length; start += BYTES_PER_STEP) {
      count.length += this.#jump(bytes, start, Math.min(bytes.length, start + BYTES_PER_STEP), state);
      yield;
    }
  }

  #jump(bytes: Uint8Array, start: number, end: number, state: { covered: number; farthest: number }): number {
    let { covered, farthest } = state;
    let [jumps, reach, runEnd] = [0, 0, 0];
    for (let at = start; at < end; at++) {
      // Deep inside a run of one byte, every position has the same reach.
      if (runEnd <= at + this.#longest) reach = this.#reach(bytes, at);
      if (runEnd <= at) for (runEnd = at + 1; runEnd < end && bytes[runEnd] === bytes[at];) runEnd++;
      farthest = Math.max(farthest, at + reach);
      if (at === covered) {
        jumps++;
        covered = farthest;
      }
    }
    Object.assign(state, { covered, farthest });
    return jumps;
  }

  #reach(bytes: Uint8Array, start: number): number {
    const end = Math.min(bytes.length, start + this.#longest);
    let reach = 1;
    for (let at = start, hash = 0; at < end; at++) {
      hash = extend(hash, bytes[at]!);
      const slot = this.#slots[hash >>> this.#shift]!;
      if (slot === 0) break;
      if (slot & TOKEN) reach = at + 1 - start;
    }
    return reach;
  }

  #add(bytes: Uint8Array): void {
    this.#longest = Math.max(this.#longest, bytes.length);
    for (let at = 0, hash = 0; at < bytes.length; at++) {
      hash = extend(hash, bytes[at]!);
      this.#slots[hash >>> this.#shift]! |= at === bytes.length - 1 ? TOKEN : PREFIX;
    }
  }

  /** In place. SentencePiece's mark becomes a space, so it does not matter which stage writes it. */
  #kept(bytes: Uint8Array): Uint8Array {
    let length = 0;
    for (let at = 0; at < bytes.length; at++) {
      const byte = bytes[at]!;
      const isMark = byte === 0xe2 && !this.byteLevel && bytes[at + 1] === 0x96 && bytes[at + 2] === 0x81;
      if (!this.#dropped[byte]) bytes[length++] = isMark ? 0x20 : byte;
      if (isMark) at += 2;
    }
    return length < bytes.length ? bytes.subarray(0, length) : bytes;
  }
}
