// Byte-pair encoding: a word starts as characters, and the neighbours whose merge has the lowest rank join first.
import { LowbitError } from '../../common/errors.js';
import { excerpt } from '../json.js';
import type { Steps } from '../steps.js';
import type { Component } from './component.js';
import { byteTokens, type IdList, type Lexicon, requireUnknown } from './output.js';

/** Shorter words are not worth cutting into parts. */
const LONG_WORD = 32;
const STEP = 2048;
/** A queued merge is `rank * POSITIONS + position`, so that the leftmost of equal ranks is the least. */
const POSITIONS = 2 ** 28;
const GONE = -1;

export function mergesOf({ merges }: Component): [string, string][] {
  if (!Array.isArray(merges)) throw new Error(`expected a list of merges, found ${excerpt(merges)}`);
  return merges.map((merge) => (typeof merge === 'string' ? merge.split(' ') : merge));
}

/** Of two UTF-16 units, as a 32-bit integer. */
function pairKey(left: number, right: number): number {
  return (left << 16) | right;
}

function enqueue(heap: number[], entry: number): void {
  let at = heap.length;
  for (let parent = (at - 1) >> 1; at > 0 && heap[parent]! > entry; parent = (at - 1) >> 1) {
    heap[at] = heap[parent]!;
    at = parent;
  }
  heap[at] = entry;
}

function dequeue(heap: number[]): number {
  const least = heap[0]!;
  const last = heap.pop()!;
  let at = 0;
  for (let child = 1; child < heap.length; child = 2 * at + 1) {
    if (child + 1 < heap.length && heap[child + 1]! < heap[child]!) child++;
    if (heap[child]! >= last) break;
    heap[at] = heap[child]!;
    at = child;
  }
  if (heap.length > 0) heap[at] = last;
  return least;
}

export class Bpe {
  /** By the left id, then the right. */
  readonly #ranks: (Map<number, number> | undefined)[];
  /** By rank. */
  readonly #merged: number[] = [];
  /** The pairs of characters that meet in some merge. */
  readonly #joined = new Set<number>();
  /** The id of each token that is one UTF-16 unit. */
  readonly #unitIds = new Int32Array(2 ** 16).fill(GONE);
  readonly #prefix: string;
  readonly #suffix: string;
  readonly #bytesOf: ((text: string) => number[] | undefined) | undefined;

  constructor(
    private readonly model: Component,
    private readonly vocabulary: ReadonlyMap<string, number>,
  ) {
    if (model.dropout)
      throw new LowbitError(
        'UNSUPPORTED_MODEL',
        `tokenizer.json has a BPE dropout of ${excerpt(model.dropout)}, which makes ids random. Set it to null.`,
      );
    this.#prefix = String(model.continuing_subword_prefix ?? '');
    this.#suffix = String(model.end_of_word_suffix ?? '');
    this.#bytesOf = model.byte_fallback ? byteTokens(vocabulary) : undefined;
    this.#ranks = Array.from({ length: vocabulary.size });
    for (const [token, id] of vocabulary) if (token.length === 1) this.#unitIds[token.charCodeAt(0)] = id;
    const idOf = (token: string): number => {
      const id = vocabulary.get(token);
      if (id === undefined)
        throw new Error(`a merge needs ${excerpt(token)}, which is not in the vocabulary`);
      return id;
    };
    for (const [left, right] of mergesOf(model)) {
      (this.#ranks[idOf(left)] ??= new Map()).set(idOf(right), this.#merged.length);
      this.#merged.push(idOf(left + right.slice(this.#prefix.length)));
      this.#joined.add(pairKey(left.charCodeAt(left.length - 1), right.charCodeAt(0)));
    }
  }

  *tokenize(word: string, ids: IdList, { barred, parts }: Lexicon): Steps {
    const whole = this.model.ignore_merges ? this.vocabulary.get(word) : undefined;
    if (whole !== undefined && !barred.has(whole)) return ids.push(whole);
    if (word.length < LONG_WORD || this.#prefix || this.#suffix) return yield* this.#merge(word, ids, barred);
    // To SentencePiece a whole text is one word.
    for (let start = 0, count = 1; start < word.length; count++) {
      const part = word.slice(start, (start = this.#endOfPart(word, start)));
      const [known, first] = [parts.get(part), ids.length];
      if (known) {
        ids.pushAll(known);
      } else {
        yield* this.#merge(part, ids, barred);
        parts.set(part, ids, first);
      }
      if (count % STEP === 0) yield;
    }
  }

  /** No token spans two characters of the vocabulary that no merge joins, so cutting there changes no id. */
  #endOfPart(word: string, start: number): number {
    for (let end = start + 1; end < word.length; end++) {
      const left = word.charCodeAt(end - 1);
      const right = word.charCodeAt(end);
      if (
        this.#unitIds[left] !== GONE &&
        this.#unitIds[right] !== GONE &&
        !this.#joined.has(pairKey(left, right))
      )
        return end;
    }
    return word.length;
  }

  *#symbolsOf(word: string, barred: ReadonlySet<number>): Steps<number[]> {
    const { unk_token: unknown, fuse_unk: fuses } = this.model;
    const symbols: number[] = [];
    // As in Python, an unknown token is written late, after any bytes that follow it.
    let pending: number | undefined;
    for (let start = 0, count = 1; start < word.length; count++) {
      const end = start + (word.codePointAt(start)! > 0xffff ? 2 : 1);
      const text =
        (start > 0 ? this.#prefix : '') + word.slice(start, end) + (end === word.length ? this.#suffix : '');
      const id = text.length === 1 ? this.#unitIds[text.charCodeAt(0)]! : (this.vocabulary.get(text) ?? GONE);
      // A barred character that has no other spelling is better kept than lost.
      if (id !== GONE && !(barred.has(id) && this.#bytesOf?.(text))) {
        if (pending !== undefined) symbols.push(pending);
        pending = undefined;
        symbols.push(id);
      } else {
        const bytes = this.#bytesOf?.(text);
        if (bytes) symbols.push(...bytes);
        else if (typeof unknown === 'string') {
          if (pending !== undefined && !fuses) symbols.push(pending);
          pending = requireUnknown(this.vocabulary.get(unknown));
        }
      }
      start = end;
      if (count % STEP === 0) yield;
    }
    if (pending !== undefined) symbols.push(pending);
    return symbols;
  }

  *#merge(word: string, ids: IdList, barred: ReadonlySet<number>): Steps {
    const symbols = yield* this.#symbolsOf(word, barred);
    const previous = symbols.map((_, at) => at - 1);
    const next = symbols.map((_, at) => at + 1);
    const heap: number[] = [];
    const rankAt = (at: number): number | undefined =>
      at < 0 || symbols[at] === GONE || next[at] === symbols.length
        ? undefined
        : this.#ranks[symbols[at]!]?.get(symbols[next[at]!]!);
    const offer = (at: number): void => {
      const rank = rankAt(at);
      if (rank !== undefined && !barred.has(this.#merged[rank]!)) enqueue(heap, rank * POSITIONS + at);
    };

    for (let at = 0; at < symbols.length; at++) {
      offer(at);
      if (at % STEP === STEP - 1) yield;
    }
    for (let count = 1; heap.length > 0; count++) {
      if (count % STEP === 0) yield;
      const entry = dequeue(heap);
      const rank = Math.floor(entry / POSITIONS);
      const at = entry - rank * POSITIONS;
      if (rankAt(at) !== rank) continue;
      const right = next[at]!;
      symbols[at] = this.#merged[rank]!;
      symbols[right] = GONE;
      next[at] = next[right]!;
      if (next[at]! < symbols.length) previous[next[at]!] = at;
      offer(previous[at]!);
      offer(at);
    }
    for (let at = 0; at < symbols.length; at = next[at]!) ids.push(symbols[at]!);
  }
}
