// Cuts normalized text into words, which no token spans. Words are made as they are asked for.
import { literalPattern } from '../../common/patterns.js';
import { excerpt } from '../json.js';
import { spellBytes } from './byte-level.js';
import { type Component, stringIn, unknownComponent } from './component.js';
import { patternIn } from './oniguruma.js';
import { PUNCTUATION } from './unicode-tables.js';

/** `first` is true of the piece at the very start of a text. */
type Splitter = (piece: string, first: boolean) => Iterable<string>;

export interface PreTokenizer {
  split: Splitter;
  /** Turns a word into the model's alphabet. It is apart from `split` so that a remembered word can skip it. */
  spell(word: string): string;
}

export const WORD_CHARACTERS = String.raw`\p{Alphabetic}\p{M}\p{Nd}\p{Pc}\p{Join_Control}`;

const SPACE = String.raw`\p{White_Space}`;
const GPT2_WORDS = new RegExp(
  String.raw`'s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^${SPACE}\p{L}\p{N}]+|${SPACE}+(?![^${SPACE}])|${SPACE}+`,
  'gu',
);

/** Whether a span stays in one word with the span before it, from which of the two are delimiters. */
const JOINS = new Map<unknown, (previous: boolean, current: boolean) => boolean>([
  ['Removed', () => false],
  ['Isolated', () => false],
  ['MergedWithPrevious', (previous, current) => current && !previous],
  ['MergedWithNext', (previous, current) => previous && !current],
  ['Contiguous', (previous, current) => previous === current],
]);

function splitting(pattern: RegExp, behavior: unknown, invert = false): Splitter {
  const joins = JOINS.get(behavior);
  if (!joins) throw new Error(`the splitting behavior ${excerpt(behavior)} is not supported`);
  const removes = behavior === 'Removed';
  return function* (text) {
    // The word so far runs from `start` to `end`. Its last span is a delimiter if `previous`.
    let [start, end, previous] = [0, 0, false];
    for (let from = 0, matchedTo = -1; end < text.length;) {
      // The pattern is shared by texts that take turns.
      pattern.lastIndex = from;
      const match = pattern.exec(text);
      const matchStart = match ? match.index : text.length;
      const matchEnd = match ? matchStart + match[0].length : matchStart;
      from = matchEnd > matchStart ? matchEnd : matchEnd + (text.codePointAt(matchEnd)! > 0xffff ? 2 : 1);
      if (match && matchEnd === matchedTo) continue;
      matchedTo = matchEnd;
      // Two spans: the text before the match, and the match.
      for (let span = matchStart > end ? 0 : 1; span < (match ? 2 : 1); span++) {
        const current = (span === 1) !== invert;
        if (!joins(previous, current)) {
          if (end > start && !(removes && previous)) yield text.slice(start, end);
          start = end;
        }
        end = span === 1 ? matchEnd : matchStart;
        previous = current;
      }
    }
    if (end > start && !(removes && previous)) yield text.slice(start, end);
  };
}

function keeping(source: string): Splitter {
  return splitting(new RegExp(source, 'gu'), 'Removed', true);
}

function metaspace(component: Component): Splitter {
  const mark = stringIn(component, 'replacement');
  const scheme = component.add_prefix_space === false ? 'never' : (component.prepend_scheme ?? 'always');
  if (scheme !== 'always' && scheme !== 'first' && scheme !== 'never')
    throw new Error(`the prepend_scheme ${excerpt(scheme)} is not supported`);
  const split = component.split !== false && splitting(literalPattern(mark), 'MergedWithNext');
  return (piece, first) => {
    let text = piece.split(' ').join(mark);
    if (!text.startsWith(mark) && (scheme === 'always' || (scheme === 'first' && first))) text = mark + text;
    return split ? split(text, first) : [text];
  };
}

function byteLevelWords({ add_prefix_space: prefixes, use_regex: splits }: Component): Splitter {
  const split = splits !== false && splitting(GPT2_WORDS, 'Isolated');
  return (piece, first) => {
    const text = prefixes && !piece.startsWith(' ') ? ` ${piece}` : piece;
    return split ? split(text, first) : [text];
  };
}

function splittersOf(component: Component, last: boolean): Splitter[] {
  switch (component.type) {
    case 'ByteLevel': {
      const inert = component.use_regex === false && !component.add_prefix_space;
      const words = inert ? [] : [byteLevelWords(component)];
      return last ? words : [...words, (piece) => [spellBytes(piece)]];
    }
    case 'Split':
      return [splitting(patternIn(component), component.behavior, component.invert === true)];
    case 'Metaspace':
      return [metaspace(component)];
    case 'BertPreTokenizer':
      return [keeping(`[${PUNCTUATION}]|[^${SPACE}${PUNCTUATION}]+`)];
    case 'Whitespace':
      return [keeping(`[${WORD_CHARACTERS}]+|[^${WORD_CHARACTERS}${SPACE}]+`)];
    case 'WhitespaceSplit':
      return [keeping(`[^${SPACE}]+`)];
    case 'Punctuation':
      return [splitting(new RegExp(`[${PUNCTUATION}]`, 'gu'), component.behavior ?? 'Isolated')];
    case 'Digits':
      return [splitting(component.individual_digits ? /\p{N}/gu : /\p{N}+/gu, 'Isolated')];
    case 'CharDelimiterSplit':
      return [splitting(literalPattern(stringIn(component, 'delimiter')), 'Removed')];
    case 'FixedLength':
      return [keeping(`[^]{1,${Number(component.length ?? 5)}}`)];
    default:
      throw unknownComponent('pre-tokenizer', component);
  }
}

function chain(outer: Splitter, inner: Splitter): Splitter {
  return function* (text, first) {
    for (const piece of outer(text, first)) {
      // A piece that follows a removed delimiter is not at the start.
      yield* inner(piece, first && text.startsWith(piece));
      first = false;
    }
  };
}

export function preTokenizerOf(components: readonly Component[]): PreTokenizer {
  const splitters = components.flatMap((one, index) => splittersOf(one, index === components.length - 1));
  return {
    split: splitters.length > 0 ? splitters.reduce(chain) : (piece) => [piece],
    spell: components.at(-1)?.type === 'ByteLevel' ? spellBytes : (word) => word,
  };
}
