// Reads a reply that has reasoning between two markers, then an answer, then calls. Any of them may be missing.
import type { Callable } from '../tools.js';
import type { Call, CallConvention, ReasoningConvention, ReplyReader, ReplyText } from './convention.js';
import { MarkerSearch } from './marker-search.js';

export interface TaggedReply {
  reasoning?: ReasoningConvention;
  /** Whether the prompt has opened the reasoning. */
  isThinking: boolean;
  calls?: CallConvention;
  tools: readonly Callable[];
}

export class TaggedReader implements ReplyReader {
  readonly #search = new MarkerSearch();
  #part: 'start' | 'reasoning' | 'gap' | 'answer-start' | 'answer' | 'calls';
  #hasReasoned = false;
  /** The opener, if the calls had one. */
  #opening = '';

  constructor(private readonly reply: TaggedReply) {
    this.#part = reply.isThinking ? 'reasoning' : reply.reasoning ? 'start' : 'answer-start';
  }

  push(text: string): ReplyText {
    const said = { text: '', reasoning: '' };
    this.#search.add(text);
    for (let part; part !== this.#part;) {
      part = this.#part;
      this.#advance(said);
    }
    return said;
  }

  end(): ReplyText & { calls: Call[] } {
    const held = this.#search.flush();
    if (this.#part === 'reasoning') return { text: '', reasoning: held, calls: [] };
    if (this.#part !== 'calls') return { text: this.#part === 'gap' ? '' : held, reasoning: '', calls: [] };
    const { calls: convention, tools } = this.reply;
    const { opener, read } = convention!;
    const calls: Call[] = [];
    let [text, rest, opening] = ['', held, this.#opening];
    for (;;) {
      const found = read(rest, tools);
      calls.push(...(found?.calls ?? []));
      rest = found?.rest ?? rest;
      const next = rest.indexOf(opener);
      const between = rest.slice(0, next < 0 ? undefined : next);
      text += found ? (between.trim() === '' ? '' : between) : opening + between;
      if (next < 0) return { text, reasoning: '', calls };
      [rest, opening] = [rest.slice(next + opener.length), opener];
    }
  }

  #advance(said: ReplyText): void {
    const [search, { reasoning, calls }] = [this.#search, this.reply];
    if (this.#part === 'start') {
      const thinks = search.begins(reasoning!.open);
      if (thinks) search.until(reasoning!.open);
      if (thinks !== undefined) this.#part = thinks ? 'reasoning' : 'answer-start';
    } else if (this.#part === 'reasoning') {
      const { before, found } = search.until(reasoning!.close, { trims: true });
      said.reasoning += this.#hasReasoned ? before : before.trimStart();
      this.#hasReasoned ||= before !== '';
      if (found) this.#part = 'gap';
    } else if (this.#part === 'gap') {
      if (search.skipBreaks(reasoning!.gap.length)) this.#part = 'answer-start';
    } else if (this.#part === 'answer-start') {
      const isCall = calls?.isBare ? search.begins('{') : false;
      if (isCall !== undefined) this.#part = isCall ? 'calls' : 'answer';
    } else if (this.#part === 'answer') {
      const { before, found } = calls
        ? search.until(calls.opener, { trims: true })
        : { before: search.flush(), found: false };
      said.text += before;
      if (found) [this.#part, this.#opening] = ['calls', calls!.opener];
    }
  }
}
