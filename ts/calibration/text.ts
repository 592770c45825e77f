// Windows of calibration tokens, from the user's text.
import { LowbitError } from '../common/errors.js';
import { sumOf } from '../common/numbers.js';
import { Random } from '../common/random.js';
import { evenSpans } from '../common/spans.js';
import { DATA_LIMITS } from '../io/data/limits.js';
import type { Passage } from '../io/data/text-column.js';
import { CHARACTERS_PER_TOKEN, type Corpus, textOf } from '../io/text-source.js';
import { concatenated, tokensOf } from '../models/corpus-tokens.js';
import { type Encode, withEncoder } from '../models/encoder.js';
import type { OpenedModel } from '../models/open.js';
import type { SolveContext } from '../solve/context.js';

export interface CalibrationSize {
  samples: number;
  length: number;
}

type Sampling = Omit<SolveContext, 'engine'>;

/** The special tokens around a text, and how many of them come before it. */
interface Marks {
  all: Int32Array;
  opening: number;
}

async function marksOf(encode: Encode): Promise<Marks> {
  const [all, around] = [await encode(''), await encode('.')];
  const opening = all.findIndex((mark, index) => mark !== around[index]);
  return { all, opening: opening < 0 ? all.length : opening };
}

function unmarked(tokens: Int32Array, { all }: Marks): number[] {
  return [...tokens].filter((token) => !all.includes(token));
}

function enclosed(tokens: readonly number[], { all, opening }: Marks, length: number): Int32Array {
  return Int32Array.from([
    ...all.slice(0, opening),
    ...tokens.slice(0, Math.max(0, length - all.length)),
    ...all.slice(opening),
  ]).slice(0, length);
}

/** Half of any English text is words like these. */
const COMMON_WORDS =
  'the the the of of and and a a to to in in is it that was for on with as he she they you at by not are be from but this , , , ,';

/** An encoder cannot write text. Random tokens still show which channels are loud, and which move together. */
export function randomWindows(
  model: OpenedModel,
  { samples, length }: CalibrationSize,
  context: Sampling,
): Promise<Int32Array[]> {
  const random = new Random(context.seed, 3);
  context.warn('This encoder was calibrated on random tokens. Calibration text gives a better model.');
  return withEncoder(
    model,
    async (encode) => {
      const marks = await marksOf(encode);
      const common = unmarked(await encode(COMMON_WORDS), marks);
      const stop = unmarked(await encode('.'), marks);
      const token = (): number =>
        common[random.below(2 * common.length + 1)] ?? random.below(model.architecture.vocabulary);
      const draw = (): number[] => [
        ...Array.from({ length: Math.ceil(length ** random.uniform()) }, token),
        ...stop,
      ];
      return Array.from({ length: samples }, () => enclosed(draw(), marks, length));
    },
    context.signal,
  );
}

function nonEmpty(windows: readonly Int32Array[]): Int32Array[] {
  const kept = windows.filter((window) => window.length > 0);
  if (kept.length === 0) throw new LowbitError('INVALID_TEXT', 'The calibration text is empty.');
  return kept;
}

/** The end of a line, or of a sentence. */
const SENTENCE_END = /[.!?]["')\]]?\s+|[。！？]|[\r\n]\s*/;

/**
 * An encoder reads short texts, in which its opening and closing tokens weigh much. So it calibrates on sentences:
 * the first that starts in each of `samples` equal sections of the text, or all that a short text has.
 */
export function sentencesOfText(
  model: OpenedModel,
  corpus: Corpus,
  { samples, length }: CalibrationSize,
  context: Sampling,
): Promise<Int32Array[]> {
  const text = textOf(corpus);
  const endFrom = (first: number): number => {
    const ahead = text.slice(first, first + (length * CHARACTERS_PER_TOKEN) / 2);
    const found = SENTENCE_END.exec(ahead);
    return first + (found ? found.index + found[0].length : ahead.length);
  };
  return withEncoder(
    model,
    async (encode) => {
      const marks = await marksOf(encode);
      const windows: Int32Array[] = [];
      for (let next = 0; next < text.length && windows.length < samples;) {
        context.signal?.throwIfAborted();
        const sectionStart = Math.floor((windows.length * text.length) / samples);
        const first = next < sectionStart ? endFrom(sectionStart) : next;
        next = endFrom(first);
        const tokens = unmarked(await encode(text.slice(first, next).trim()), marks);
        if (tokens.length > 0) windows.push(enclosed(tokens, marks, length));
      }
      if (windows.length < 0.9 * samples)
        context.warn(
          `The calibration text has ${windows.length} sentences, fewer than the ${samples} asked for.`,
        );
      return nonEmpty(windows);
    },
    context.signal,
  );
}

/** A window of `length` tokens for each of `places`, which count characters and ascend. Only what is used gets tokenized. */
async function windowsAt(
  encode: Encode,
  passages: readonly Passage[],
  places: readonly number[],
  length: number,
): Promise<Int32Array[]> {
  const reach = length * CHARACTERS_PER_TOKEN;
  let lastChat: { passage: Passage; tokens: Int32Array } | undefined;
  const tokensFrom = async (passage: Passage, offset: number): Promise<Int32Array> => {
    if (typeof passage === 'string')
      return encode(passage.slice(offset, offset + reach).replace(/^\S{0,32}(?=\s)/, ''));
    if (lastChat?.passage !== passage) lastChat = { passage, tokens: await encode(passage) };
    // A chat is entered a whole number of windows from its start, so a short one keeps its opening tokens.
    const { tokens } = lastChat;
    return tokens.subarray(Math.floor(((offset / passage.length) * tokens.length) / length) * length);
  };
  const windows: Int32Array[] = [];
  let [index, start] = [0, 0];
  for (const place of places) {
    while (place >= start + passages[index]!.length) start += passages[index++]!.length;
    const parts = [await tokensFrom(passages[index]!, place - start)];
    for (let next = index + 1, count = parts[0]!.length; count < length && next < passages.length; next++) {
      parts.push(await tokensFrom(passages[next]!, 0));
      count += parts.at(-1)!.length;
    }
    windows.push(concatenated(parts).slice(0, length));
  }
  return windows;
}

/** One window from each of `samples` equal sections of the text. A short text gives fewer, and all its tokens. */
export function windowsOfText(
  model: OpenedModel,
  corpus: Corpus,
  { samples, length }: CalibrationSize,
  context: Sampling,
): Promise<Int32Array[]> {
  const random = new Random(context.seed, 1);
  const spread = (total: number, size: number): number[] => {
    const section = Math.floor(total / samples);
    return Array.from({ length: samples }, (_, index) => index * section + random.below(section - size + 1));
  };
  const reach = length * CHARACTERS_PER_TOKEN;
  const characters = sumOf(corpus.passages, (passage) => passage.length);
  const isSmall = corpus.whole && characters <= DATA_LIMITS.wholeCharacters;
  const findWindows = async (encode: Encode): Promise<Int32Array[]> => {
    if (characters >= (isSmall ? 4 : 1) * samples * reach)
      return windowsAt(encode, corpus.passages, spread(characters, reach), length);
    const tokens = await tokensOf(encode, corpus);
    const enough = tokens.length >= samples * length;
    const starts = enough
      ? spread(tokens.length, length)
      : evenSpans(tokens.length, length).map((span) => span.first);
    if (!enough)
      context.warn(
        `The calibration text has ${tokens.length} tokens, fewer than the ${samples * length} asked for.`,
      );
    return starts.map((first) => tokens.slice(first, first + length));
  };
  return withEncoder(model, findWindows, context.signal).then(nonEmpty);
}

/** Whole windows, spread evenly, with about `tokens` between them. At least one. */
export function spreadWindows(windows: readonly Int32Array[], tokens: number): Int32Array[] {
  const share = tokens / sumOf(windows, ({ length }) => length);
  const count = Math.min(windows.length, Math.max(1, Math.floor(share * windows.length + 1e-9)));
  return Array.from({ length: count }, (_, at) => windows[Math.floor((at * windows.length) / count)]!);
}

/** The same, for predicting next tokens: each has at least 2 tokens, and at most `tokens`. */
export function someWindows(windows: readonly Int32Array[], tokens: number): Int32Array[] {
  const usable = windows.filter((window) => window.length > 1);
  if (usable.length === 0)
    throw new LowbitError('INVALID_TEXT', 'A search on next tokens needs windows of at least 2 tokens.');
  return spreadWindows(usable, tokens).map((window) => window.subarray(0, tokens));
}
