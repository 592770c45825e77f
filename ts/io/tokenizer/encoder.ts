// Text to ids, in the order of Python's tokenizers: added tokens, the normalizers, normalized added tokens, the
// pre-tokenizers, the model, the post-processor.
/// <reference lib="es2024.string" />
import { finish, type Steps } from '../steps.js';
import { type Accepts, AddedTokenFinder } from './added-tokens.js';
import type { AddedToken, TokenizerDefinition } from './definition.js';
import { FewestTokens } from './fewest-tokens.js';
import { normalize, type Normalizer, normalizerOf } from './normalizers.js';
import { IdList, Lexicon, type WordModel } from './output.js';
import { type PreTokenizer, preTokenizerOf } from './pre-tokenizers.js';
import { startsOf } from './starts.js';
import { wordModelOf } from './word-models.js';

/** Keeps some tokens from being read out of some parts of a text. */
export interface Quoting {
  /** Bars the ids of those tokens. */
  lexicon: Lexicon;
  /** Whether `token` may stand for the text from `start` to `end`. */
  allows(token: AddedToken, start: number, end: number): boolean;
}

const WORDS_PER_STEP = 256;

/** Such a text is tokenized in a few milliseconds. */
const SHORT_TEXT = 4096;

/** Takes a text's added tokens, and the normalized text between them. */
interface Writer {
  token(id: number): void;
  words(text: string, first: boolean): Steps;
}

/** Runs steps that lengthen their result, until it is past `limit`. Lone surrogates become U+FFFD. */
function* upTo<Result extends { length: number }>(
  limit: number,
  text: string,
  begin: (part: string) => [Result, Steps],
): Steps<Result> {
  const run = function* (part: string, enough: number): Steps<Result> {
    const [result, steps] = begin(part.toWellFormed());
    while (result.length <= enough && !steps.next().done) yield;
    return result;
  };
  for (const [start, enough] of startsOf(text, limit)) {
    const result = yield* run(start, enough);
    if (result.length > enough) return result;
  }
  return yield* run(text, limit);
}

export class Encoder {
  readonly #normalizers: Normalizer[];
  readonly #preTokenizer: PreTokenizer;
  readonly #model: WordModel;
  readonly #rawTokens: AddedTokenFinder;
  readonly #normalizedTokens: AddedTokenFinder;
  /** The same tokens, as they are written before normalization. */
  readonly #normalizedAsWritten: AddedTokenFinder;
  readonly #plain: Quoting;
  readonly #fewest: FewestTokens | undefined;

  constructor(definition: TokenizerDefinition) {
    const { normalizers, preTokenizers, model, vocabulary, added, settings } = definition;
    this.#normalizers = normalizers.map(normalizerOf);
    this.#preTokenizer = preTokenizerOf(preTokenizers);
    this.#model = wordModelOf(model, vocabulary);
    this.#fewest = FewestTokens.of(definition);
    const finder = (normalized: boolean, textOf: (token: AddedToken) => string): AddedTokenFinder =>
      new AddedTokenFinder(
        [...added.values()].flatMap((token) =>
          token.normalized === normalized ? [[textOf(token), token] as const] : [],
        ),
      );
    this.#rawTokens = finder(false, ({ content }) => content);
    this.#normalizedTokens = finder(true, ({ content }) => this.normalized(content));
    this.#normalizedAsWritten = finder(true, ({ content }) => content);
    const splitsSpecial = settings.split_special_tokens === true;
    this.#plain = { lexicon: new Lexicon(), allows: ({ special }) => !(special && splitsSpecial) };
  }

  normalized(text: string): string {
    return finish(normalize(this.#normalizers, text));
  }

  /** Without the post-processor's tokens. Stops soon after `limit` ids, so a result past it is only the start. */
  encode(text: string, limit = Infinity, quoting = this.#plain): Steps<IdList> {
    return upTo(limit, text, (part) => {
      const ids = new IdList();
      const writer: Writer = {
        token: (id) => ids.push(id),
        words: (words, first) => this.#writeWords(words, first, ids, quoting.lexicon),
      };
      return [ids, this.#write(part, writer, quoting)];
    });
  }

  /** A number of ids that the text certainly reaches. Counting stops soon after `limit`. */
  *countAtLeast(text: string, limit: number, quoting = this.#plain): Steps<number> {
    const fewest = this.#fewest;
    if (!fewest || text.length <= Math.max(SHORT_TEXT, limit / 3)) return 0;
    const { length } = yield* upTo(limit, text, (part) => {
      const count = { length: 0 };
      const writer: Writer = { token: () => count.length++, words: (words) => fewest.count(words, count) };
      return [count, this.#write(part, writer, quoting)];
    });
    return length;
  }

  /** The ids if there are at most `limit`, or else a number past it that they reach. */
  *encodeWithin(text: string, limit: number, quoting = this.#plain): Steps<IdList | number> {
    const atLeast = yield* this.countAtLeast(text, limit, quoting);
    if (atLeast > limit) return atLeast;
    const ids = yield* this.encode(text, limit, quoting);
    return ids.length > limit ? ids.length : ids;
  }

  *#write(text: string, writer: Writer, quoting: Quoting): Steps {
    const pieces = this.#rawTokens.split(text, ({ token, start, end }) => quoting.allows(token, start, end));
    for (const { start, end, token } of pieces) {
      if (start < end) yield* this.#writeBetweenTokens(text.slice(start, end), start, writer, quoting);
      if (token) writer.token(token.id);
      yield;
    }
  }

  *#writeBetweenTokens(raw: string, offset: number, writer: Writer, quoting: Quoting): Steps {
    const text = yield* normalize(this.#normalizers, raw);
    // A text whose first character the normalizers drop has no piece at its very start.
    const first = offset === 0 && this.normalized(String.fromCodePoint(raw.codePointAt(0)!)) !== '';
    if (text === '') return;
    if (this.#normalizedTokens.isEmpty) return yield* writer.words(text, first);
    const accepts = yield* this.#acceptsNormalized(raw, offset, quoting);
    for (const { start, end, token } of this.#normalizedTokens.split(text, accepts)) {
      if (start < end) yield* writer.words(text.slice(start, end), first && start === 0);
      if (token) writer.token(token.id);
      yield;
    }
  }

  /** Quoting speaks of positions in the text as given, so this finds where its allowed tokens end once normalized. */
  *#acceptsNormalized(raw: string, offset: number, { lexicon: { barred }, allows }: Quoting): Steps<Accepts> {
    if (barred.size === 0) return ({ token }) => allows(token, offset, offset);
    const ends = new Set<number>();
    const wanted: Accepts = ({ token, start, end }) =>
      barred.has(token.id) && allows(token, offset + start, offset + end);
    // Each stretch is normalized together with the token before it, so that it is not taken for the start of a text.
    let [last, end] = [{ start: 0, end: 0 }, 0];
    for (let found; (found = this.#normalizedAsWritten.find(raw, last.end, wanted)); last = found) {
      end += (yield* normalize(this.#normalizers, raw.slice(last.start, found.end))).length;
      end -= this.normalized(raw.slice(last.start, last.end)).length;
      ends.add(end);
      yield;
    }
    return (found) => !barred.has(found.token.id) || ends.has(found.end);
  }

  *#writeWords(text: string, first: boolean, ids: IdList, lexicon: Lexicon): Steps {
    let count = 0;
    for (const word of this.#preTokenizer.split(text, first)) {
      const known = lexicon.words.get(word);
      if (known) {
        ids.pushAll(known);
      } else {
        const start = ids.length;
        yield* this.#model(this.#preTokenizer.spell(word), ids, lexicon);
        lexicon.words.set(word, ids, start);
      }
      if (++count % WORDS_PER_STEP === 0) yield;
    }
  }
}
