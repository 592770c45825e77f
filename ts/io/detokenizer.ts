import * as library from '@huggingface/tokenizers';
import type { Component } from './tokenizer/component.js';

/** A vocabulary in a form that crosses threads as a few copies, not as an object a token. */
export interface Vocabulary {
  /** Token `id` is `text.slice(offsets[id], offsets[id + 1])`. Special tokens and unused ids are empty. */
  text: string;
  offsets: Uint32Array;
  /** 1 for an added token, whose text is literal even in a byte-level vocabulary. */
  added: Uint8Array;
  decoders: Component[];
}

export interface TextStream {
  /** The text that this token completes, which may be none. */
  push(id: number): string;
  /** U+FFFD if the tokens ended inside a character. */
  flush(): string;
}

interface Stage {
  decode_chain(tokens: string[]): string[];
  byte_decoder?: Record<string, string>;
}

/** The library's own declarations of its decoders do not resolve under `nodenext`. */
const DECODERS = library as unknown as Record<string, (new (config: object) => Stage) | undefined>;

/** An unfinished character has at most three bytes, so no earlier token bears on what follows. */
const CONTEXT_TOKENS = 3;

/**
 * Turns ids into text one token at a time. Tokens that stand for bytes go through a streaming UTF-8 decoder.
 * Any other token's text is what the library's decoders add when it follows the token before it.
 */
export class Detokenizer {
  readonly vocabulary: Vocabulary;
  readonly #stages: Stage[];
  readonly #byteOfCharacter: Record<string, string> | undefined;
  readonly #byteFallback: boolean;

  constructor(vocabulary: Vocabulary) {
    const configs = vocabulary.decoders;
    this.vocabulary = vocabulary;
    this.#stages = configs.map((config) => {
      const Decoder = DECODERS[String(config.type).replace(/(Decoder)?$/, 'Decoder')];
      if (!Decoder) throw new Error(`the decoder "${config.type}" is not supported`);
      return new Decoder({ ...config, cleanup: false });
    });
    this.#byteOfCharacter = this.#stages.find((stage) => stage.byte_decoder)?.byte_decoder;
    this.#byteFallback = configs.some(({ type }) => type === 'ByteFallback');
  }

  stream(context: ArrayLike<number>): TextStream {
    const utf8 = new TextDecoder('utf-8', { ignoreBOM: true });
    let previous: string[] = [];
    const push = (id: number): string => {
      const token = this.#token(id);
      if (token === '') return '';
      const bytes = this.#bytes(id, token);
      if (bytes) {
        // Any letter tells the library's decoders that the text has begun.
        previous = ['a'];
        return utf8.decode(bytes, { stream: true });
      }
      const piece = this.#join([...previous, token]).slice(this.#join(previous).length);
      previous = [token];
      return utf8.decode() + piece;
    };

    const tail: number[] = [];
    for (let i = context.length - 1; i >= 0 && tail.length < CONTEXT_TOKENS; i--) {
      if (this.#token(context[i]!) !== '') tail.unshift(context[i]!);
    }
    for (const id of tail) push(id);
    return { push, flush: () => utf8.decode() };
  }

  /** What a token adds in the middle of a text. */
  bytesOf(id: number): Uint8Array {
    const token = this.#token(id);
    if (token === '') return new Uint8Array();
    return this.#bytes(id, token) ?? Buffer.from(this.#join(['a', token]).slice(this.#join(['a']).length));
  }

  /** Of the tokens' bytes alone, whatever came before them. */
  byteStream(): TextStream {
    const utf8 = new TextDecoder('utf-8', { ignoreBOM: true });
    return { push: (id) => utf8.decode(this.bytesOf(id), { stream: true }), flush: () => utf8.decode() };
  }

  #token(id: number): string {
    const { text, offsets, added } = this.vocabulary;
    return added[id] === undefined ? '' : text.slice(offsets[id], offsets[id + 1]);
  }

  #bytes(id: number, token: string): Uint8Array | undefined {
    const table = this.#byteOfCharacter;
    if (table) {
      const bytes = Array.from(token, (character) => Number(table[character]));
      return this.vocabulary.added[id] || bytes.includes(NaN) ? Buffer.from(token) : Uint8Array.from(bytes);
    }
    // An ASCII byte is a whole character, and may be the leading space that a decoder strips.
    const highByte = this.#byteFallback && /^<0x[89A-F][0-9A-F]>$/i.test(token);
    return highByte ? Uint8Array.of(Number(token.slice(1, -1))) : undefined;
  }

  #join(tokens: string[]): string {
    if (this.#stages.length === 0) return tokens.join(' ');
    return this.#stages.reduce((parts, stage) => stage.decode_chain(parts), tokens).join('');
  }
}
