// gpt-oss: a reply is a run of messages, each with a header that names its channel, and for a call its recipient.
import { isRecord } from '../../io/json.js';
import { choice, optional, sequence } from '../grammar/expression.js';
import type { Call, CallConvention, ReasoningConvention, ReplyReader, ReplyText } from './convention.js';
import { leadingJson } from './json-calls.js';
import { MarkerSearch } from './marker-search.js';

const MARKERS = ['<|start|>', '<|channel|>', '<|constrain|>', '<|message|>', '<|end|>'];

export const HARMONY_TURN = '<|start|>assistant';
export const HARMONY_ANSWER = '<|channel|>final<|message|>';

export const HARMONY_REASONING: ReasoningConvention = {
  markers: MARKERS,
  open: '<|channel|>analysis<|message|>',
  close: `<|end|>${HARMONY_TURN}`,
  gap: '',
};

/** A call ends the reply, so there is one at most. */
export const HARMONY: CallConvention = {
  markers: MARKERS,
  opener: '<|end|>',
  read(text) {
    const [head, name] = /^.*?to=functions\.([\w.-]+).*?<\|message\|>/s.exec(text) ?? [];
    const json = leadingJson(text.slice(head?.length));
    return name && isRecord(json?.value)
      ? { calls: [{ name, arguments: json.value }], rest: json.rest }
      : undefined;
  },
  grammar: ({ tools, marked }) =>
    choice(
      tools.map((tool) =>
        sequence(
          marked(`<|channel|>commentary to=functions.${tool.name}`),
          optional(choice([marked(' <|constrain|>json'), marked(' json')])),
          marked('<|message|>'),
          tool.argumentsIn(),
        ),
      ),
    ),
};

export class HarmonyReader implements ReplyReader {
  readonly #search = new MarkerSearch();
  readonly #calls: Call[] = [];
  #header = '';
  #inBody = false;
  #callBody = '';

  constructor(private readonly readsCalls: boolean) {}

  push(text: string): ReplyText {
    const said = { text: '', reasoning: '' };
    for (this.#search.add(text); ;) {
      const { before, found } = this.#search.until(this.#inBody ? '<|end|>' : '<|message|>');
      this.#take(before, said);
      if (!found) return said;
      if (this.#inBody) this.#endMessage(said);
      this.#inBody = !this.#inBody;
    }
  }

  end(): ReplyText & { calls: Call[] } {
    const said = { text: '', reasoning: '', calls: this.#calls };
    this.#take(this.#search.flush(), said);
    // The model has answered without a header.
    if (!this.#inBody && !this.#header.includes('<|')) said.text += this.#header;
    this.#endMessage(said);
    return said;
  }

  #take(text: string, said: ReplyText): void {
    if (!this.#inBody) this.#header += text;
    else if (this.readsCalls && this.#header.includes('to=functions.')) this.#callBody += text;
    else said[this.#header.includes('<|channel|>analysis') ? 'reasoning' : 'text'] += text;
  }

  #endMessage(said: ReplyText): void {
    const found = HARMONY.read(`${this.#header}<|message|>${this.#callBody}`, []);
    this.#calls.push(...(found?.calls ?? []));
    said.text += found?.rest.trim() ?? this.#callBody;
    this.#header = this.#callBody = '';
  }
}
