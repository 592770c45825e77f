// From the texts of an embedder, a classifier or a reranker to their tokens.
import { invalidArgument } from '../common/arguments.js';
import { LIMITS } from '../common/limits.js';
import { sumOf } from '../common/numbers.js';
import type { Encoded, Tokenizer } from '../io/tokenizer.js';
import type { SentenceSettings } from '../models/sentence-settings.js';
import { toConversation } from './chat.js';

/** A text, or a pair such as a query and a document. */
export type TextInput = string | readonly [string, string];

export function checkTexts(name: string, texts: readonly string[]): readonly string[] {
  if (!Array.isArray(texts)) throw invalidArgument(`the ${name}s`, 'an array of strings', texts);
  return Array.from(texts, (text, index) => {
    if (typeof text !== 'string') throw invalidArgument(`${name} ${index}`, 'a string', text);
    return text;
  });
}

export function checkInputs(inputs: readonly TextInput[]): readonly TextInput[] {
  if (!Array.isArray(inputs)) throw invalidArgument('the inputs', 'an array of strings or of pairs', inputs);
  return Array.from(inputs, (input: TextInput, index): TextInput => {
    if (typeof input === 'string') return input;
    if (
      Array.isArray(input) &&
      input.length === 2 &&
      typeof input[0] === 'string' &&
      typeof input[1] === 'string'
    )
      return [input[0], input[1]];
    throw invalidArgument(`input ${index}`, 'a string or a pair of strings', input);
  });
}

export class InputEncoder {
  /** `prompt` goes before each input. */
  constructor(
    private readonly tokenizer: Tokenizer,
    private readonly settings: SentenceSettings,
    private readonly prompt: string,
    private readonly onTokens?: (count: number) => void,
  ) {}

  async encode(inputs: readonly TextInput[], signal?: AbortSignal): Promise<Encoded[]> {
    const encoded = await this.#encode(inputs, signal);
    this.onTokens?.(sumOf(encoded, ({ ids }) => ids.length));
    return encoded;
  }

  async #encode(inputs: readonly TextInput[], signal?: AbortSignal): Promise<Encoded[]> {
    const { tokenizer, prompt } = this;
    const { maxTokens, chatVariables } = this.settings;
    if (chatVariables) return Promise.all(inputs.map((input) => this.#throughTemplate(input, signal)));
    const texts = inputs.flatMap((input) =>
      typeof input === 'string' ? [this.#prepared(prompt + input)] : [],
    );
    const pairs = inputs.flatMap((input) =>
      typeof input === 'string'
        ? []
        : [[this.#prepared(prompt + input[0]), this.#prepared(input[1])] as const],
    );
    const [ofTexts, ofPairs] = await Promise.all([
      texts.length > 0 ? tokenizer.encodeEach(texts, maxTokens, signal) : [],
      pairs.length > 0 ? tokenizer.encodePairs(pairs, maxTokens, signal) : [],
    ]);
    return inputs.map((input) => (typeof input === 'string' ? { ids: ofTexts.shift()! } : ofPairs.shift()!));
  }

  /** How many tokens the prompt takes at the start of a text, with the special ones before it. */
  async promptTokens(signal?: AbortSignal): Promise<number> {
    if (this.prompt === '' || this.settings.chatVariables) return 0;
    const [alone] = await this.#encode([''], signal);
    return alone!.ids.length - Math.min(1, this.tokenizer.closingTokens);
  }

  #prepared(whole: string): string {
    const { maxTokens, lowerCase } = this.settings;
    const most = maxTokens * LIMITS.charactersPerToken;
    const kept = this.tokenizer.keepsEnd ? whole.slice(-most) : whole.slice(0, most);
    // sentence-transformers lowers each letter by itself, so a sigma never takes its final form.
    return lowerCase ? kept.replaceAll('Σ', 'σ').toLowerCase() : kept;
  }

  async #chat(
    input: TextInput,
    contentOf: (text: string) => string,
    signal?: AbortSignal,
  ): Promise<number[]> {
    const { add_generation_prompt: opens, ...variables } = this.settings.chatVariables!;
    const turns = Object.entries({
      ...(this.prompt !== '' && { system: this.prompt }),
      ...(typeof input === 'string' ? { user: input } : { query: input[0], document: input[1] }),
    });
    const messages = turns.map(([role, text]) => ({ role, content: contentOf(text) }));
    const { conversation } = toConversation(messages, { addGenerationPrompt: opens === true, variables });
    return [...(await this.tokenizer.encodeChat(conversation, { signal }))];
  }

  /** A long input keeps what the template writes after it, since the last token gives the answer. */
  async #throughTemplate(input: TextInput, signal?: AbortSignal): Promise<Encoded> {
    const { maxTokens } = this.settings;
    const ids = await this.#chat(input, (text) => this.#prepared(text), signal);
    if (ids.length <= maxTokens) return { ids };
    const [one, other] = [
      await this.#chat(input, () => 'x', signal),
      await this.#chat(input, () => '7 8', signal),
    ];
    let shared = 0;
    while (shared < Math.min(one.length, maxTokens) && one.at(-1 - shared) === other.at(-1 - shared))
      shared++;
    return { ids: [...ids.slice(0, maxTokens - shared), ...one.slice(one.length - shared)] };
  }
}
