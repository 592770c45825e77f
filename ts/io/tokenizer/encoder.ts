// Text to ids, in the order of Python's tokenizers: added tokens, the normalizers, normalized added tokens, the
// pre-tokenizers, the model, the post-processor.
import { finish, type Steps } from '../steps.js';
import { type Accepts, AddedTokenFinder } from './added-tokens.js';
import type { AddedToken, TokenizerDefinition } from './definition.js';
import { normalize, type Normalizer, normalizerOf } from './normalizers.js';
import { IdList, Lexicon, type WordModel } from './output.js';
import { type PreTokenizer, preTokenizerOf } from './pre-tokenizers.js';
import { wordModelOf } from './word-models.js';

/** Keeps some tokens from being read out of some parts of a text. */
export interface Quoting {
  /** Bars the ids of those tokens. */
  lexicon: Lexicon;
  /** Whether `token` may stand for the text from `start` to `end`. */
  allows(token: AddedToken, start: number, end: number): boolean;
}

const WORDS_PER_STEP = 256;
/** Few texts have more characters for each token. */
const USUAL_TOKEN_LENGTH = 6;
/** Cutting a text changes fewer tokens than this before the cut. */
const CUT_MARGIN = 512;

export class Encoder {
  readonly #normalizers: Normalizer[];
  readonly #preTokenizer: PreTokenizer;
  readonly #model: WordModel;
  readonly #rawTokens: AddedTokenFinder;
  readonly #normalizedTokens: AddedTokenFinder;
  /** The same tokens, as they are written before normalization. */
  readonly #normalizedAsWritten: AddedTokenFinder;
  readonly #plain: Quoting;

  constructor({ normalizers, preTokenizers, model, vocabulary, added, settings }: TokenizerDefinition) {
    this.#normalizers = normalizers.map(normalizerOf);
    this.#preTokenizer = preTokenizerOf(preTokenizers);
    this.#model = wordModelOf(model, vocabulary);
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
  *encode(text: string, limit = Infinity, quoting = this.#plain): Steps<IdList> {
    // Some stages read all of a text before its first word is known, so a far too long one is judged by its start.
    const enough = limit + CUT_MARGIN;
    for (let length = enough * USUAL_TOKEN_LENGTH; length < text.length / 2; length *= 4) {
      const ids = yield* this.#encodeUpTo(text.slice(0, length), enough, quoting);
      if (ids.length > enough) return ids;
    }
    return yield* this.#encodeUpTo(text, limit, quoting);
  }

  *#encodeUpTo(text: string, limit: number, quoting: Quoting): Steps<IdList> {
    const ids = new IdList();
    for (const step of this.#write(text, ids, quoting)) {
      if (ids.length > limit) break;
      yield step;
    }
    return ids;
  }

  *#write(text: string, ids: IdList, quoting: Quoting): Steps {
    const pieces = this.#rawTokens.split(text, ({ token, start, end }) => quoting.allows(token, start, end));
    for (const { start, end, token } of pieces) {
      if (start < end) yield* this.#writeBetweenTokens(text.slice(start, end), start, ids, quoting);
      if (token) ids.push(token.id);
      yield;
    }
  }

  *#writeBetweenTokens(raw: string, offset: number, ids: IdList, quoting: Quoting): Steps {
    const text = yield* normalize(this.#normalizers, raw);
    // A text whose first character the normalizers drop has no piece at its very start.
    const first = offset === 0 && this.normalized(String.fromCodePoint(raw.codePointAt(0)!)) !== '';
    const accepts = yield* this.#acceptsNormalized(raw, offset, quoting);
    for (const { start, end, token } of this.#normalizedTokens.split(text, accepts)) {
      if (start < end)
        yield* this.#writeWords(text.slice(start, end), first && start === 0, ids, quoting.lexicon);
      if (token) ids.push(token.id);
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
