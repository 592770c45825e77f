// Tokens of texts and chats of any length.
import { sumOf } from '../common/numbers.js';
import { cutOf } from '../io/data/blocks.js';
import { DATA_LIMITS } from '../io/data/limits.js';
import type { Corpus } from '../io/text-source.js';
import { type Encode, withEncoder } from './encoder.js';
import type { OpenedModel } from './open.js';

const PIECE_CHARACTERS = 1 << 20;
const OVERLAP_CHARACTERS = 64;

export function concatenated(parts: readonly Int32Array[]): Int32Array {
  const tokens = new Int32Array(sumOf(parts, ({ length }) => length));
  let end = 0;
  for (const part of parts) tokens.set(part, (end += part.length) - part.length);
  return tokens;
}

/** Where a word ends, since no token reaches from there into the space that follows. */
function pieceEnd(text: string, first: number, size: number): number {
  if (first + size >= text.length) return text.length;
  const cut = first + cutOf(text.slice(first), size);
  return first + (text.slice(first, cut).trimEnd().length || cut - first);
}

/** For a text past what the tokenizer takes at once. Stops after the piece that brings `wanted` tokens. */
export async function encodeInPieces(
  encode: Encode,
  text: string,
  wanted: number,
  size = PIECE_CHARACTERS,
): Promise<Int32Array> {
  const bare = (piece: string): Promise<Int32Array> => encode(piece, { specialTokens: false });
  const [marked, letter] = [await encode('a'), await bare('a')];
  const opening = marked.indexOf(letter[0]!);
  const parts = [marked.subarray(0, opening)];
  for (let first = 0, count = 0; first < text.length && count < wanted;) {
    const end = pieceEnd(text, first, size);
    // Some tokenizers put a space before a text. The overlap takes it, and is dropped.
    const from = Math.max(0, first - OVERLAP_CHARACTERS);
    const { length: dropped } = await bare(text.slice(from, first));
    parts.push((await bare(text.slice(from, end))).subarray(dropped));
    count += parts.at(-1)!.length;
    first = end;
  }
  return concatenated([...parts, marked.subarray(opening + letter.length)]);
}

/** At least `wanted` tokens if the text has them. The last few of a cut text may differ from those of the whole. */
async function encodeStart(encode: Encode, text: string, wanted: number): Promise<Int32Array> {
  for (let characters = wanted * 8 + 1024; ; characters *= 4) {
    const start = text.slice(0, characters);
    if (start.length > DATA_LIMITS.wholeCharacters) return encodeInPieces(encode, text, wanted);
    const tokens = await encode(start);
    if (tokens.length >= wanted || start.length === text.length) return tokens;
  }
}

/** All of a corpus's tokens, or a start with at least `wanted`. */
export async function tokensOf(encode: Encode, { passages }: Corpus, wanted = Infinity): Promise<Int32Array> {
  const parts: Int32Array[] = [];
  let count = 0;
  for (const passage of passages) {
    if (count >= wanted) break;
    parts.push(
      await (typeof passage === 'string' ? encodeStart(encode, passage, wanted - count) : encode(passage)),
    );
    count += parts.at(-1)!.length;
  }
  return parts.length === 1 ? parts[0]! : concatenated(parts);
}

/** Refuses chats for a model without a template, before a job begins. */
export async function checkTemplate(
  model: OpenedModel,
  { passages }: Corpus,
  signal?: AbortSignal,
): Promise<void> {
  const chat = passages.find((passage) => typeof passage !== 'string');
  if (chat) await withEncoder(model, (encode) => encode(chat), signal);
}
