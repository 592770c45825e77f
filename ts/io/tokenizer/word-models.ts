// The models of tokenizer.json, which turn one word into ids.
import { Bpe } from './bpe.js';
import { type Component, unknownComponent } from './component.js';
import { byteTokens, requireUnknown, type WordModel } from './output.js';

type Vocabulary = ReadonlyMap<string, number>;

const STEP = 2048;
/** SentencePiece's: an unknown character scores this much less than the rarest token. */
const UNKNOWN_PENALTY = 10;

function longestIn(vocabulary: Vocabulary): number {
  let longest = 0;
  for (const token of vocabulary.keys()) longest = Math.max(longest, token.length);
  return longest;
}

/** The longest piece that fits, again and again. A word with a gap is unknown as a whole. */
function wordPiece(model: Component, vocabulary: Vocabulary): WordModel {
  const prefix = String(model.continuing_subword_prefix ?? '##');
  const most = Number(model.max_input_chars_per_word ?? 100);
  const unknown = vocabulary.get(String(model.unk_token));
  const longest = longestIn(vocabulary);
  return function* (word, ids, { barred }) {
    if (word.length > 2 * most || (word.length > most && [...word].length > most))
      return ids.push(requireUnknown(unknown));
    const pieces: number[] = [];
    for (let start = 0, end = Math.min(word.length, longest); start < word.length;) {
      if (end === start) return ids.push(requireUnknown(unknown));
      const id = vocabulary.get((start > 0 ? prefix : '') + word.slice(start, end));
      if (id === undefined || barred.has(id)) {
        end--;
      } else {
        [start, end] = [end, Math.min(word.length, end + longest)];
        if (pieces.push(id) % STEP === 0) yield;
      }
    }
    ids.pushAll(pieces);
  };
}

/** The pieces with the highest sum of scores, by Viterbi's method. */
function unigram(model: Component, vocabulary: Vocabulary): WordModel {
  const scores = (model.vocab as [string, number][]).map(([, score]) => score);
  const unknownScore = scores.reduce((a, b) => Math.min(a, b), Infinity) - UNKNOWN_PENALTY;
  const unknown = (model.unk_id ?? undefined) as number | undefined;
  const bytesOf = model.byte_fallback ? byteTokens(vocabulary) : undefined;
  const longest = longestIn(vocabulary);
  return function* (word, ids, { barred }) {
    // For the best path to each position: its score, and the start and id of its last piece.
    const best = new Float64Array(word.length + 1).fill(-Infinity, 1);
    const starts = new Int32Array(word.length + 1);
    const lastIds = new Int32Array(word.length + 1);
    const offer = (start: number, end: number, id: number, score: number): void => {
      if (best[start]! + score <= best[end]!) return;
      [best[end], starts[end], lastIds[end]] = [best[start]! + score, start, id];
    };
    for (let start = 0, count = 1; start < word.length; count++) {
      const following = start + (word.codePointAt(start)! > 0xffff ? 2 : 1);
      for (let end = following; end <= Math.min(word.length, Math.max(following, start + longest)); end++) {
        const id = vocabulary.get(word.slice(start, end));
        if (id !== undefined && !barred.has(id)) offer(start, end, id, scores[id]!);
        else if (end === following) offer(start, end, unknown ?? -1, unknownScore);
      }
      start = following;
      if (count % STEP === 0) yield;
    }

    const pieces: number[][] = [];
    for (let end = word.length; end > 0;) {
      const id = lastIds[end]!;
      let start = starts[end]!;
      if (id === (unknown ?? -1)) {
        while (start > 0 && lastIds[start] === id) start = starts[start]!;
        const text = word.slice(start, end);
        pieces.push((vocabulary.get(text) !== id && bytesOf?.(text)) || [requireUnknown(unknown)]);
      } else {
        pieces.push([id]);
      }
      end = start;
    }
    for (const piece of pieces.toReversed()) ids.pushAll(piece);
  };
}

function wordLevel(model: Component, vocabulary: Vocabulary): WordModel {
  const unknown = vocabulary.get(String(model.unk_token));
  // oxlint-disable-next-line require-yield
  return function* (word, ids, { barred }) {
    const id = vocabulary.get(word);
    ids.push(id === undefined || barred.has(id) ? requireUnknown(unknown) : id);
  };
}

export function wordModelOf(model: Component, vocabulary: Vocabulary): WordModel {
  switch (model.type) {
    case 'BPE': {
      const bpe = new Bpe(model, vocabulary);
      return bpe.tokenize.bind(bpe);
    }
    case 'WordPiece':
      return wordPiece(model, vocabulary);
    case 'Unigram':
      return unigram(model, vocabulary);
    case 'WordLevel':
      return wordLevel(model, vocabulary);
    default:
      throw unknownComponent('model', model);
  }
}
