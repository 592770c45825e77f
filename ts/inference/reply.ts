// From a completion's tokens to its text, reasoning and tool calls.
import { randomInt } from 'node:crypto';
import type { TextStream } from '../io/tokenizer.js';
import type { GeneratedToken } from './pieces.js';
import type { ReplyReader } from './replies/convention.js';
import { ID_CHARACTERS, ID_LENGTH } from './replies/json-calls.js';
import { StopStrings } from './stop-strings.js';

export interface ReplySettings {
  stops: readonly string[];
  /** Missing for a model without a tokenizer. */
  text?: TextStream;
  reader?: ReplyReader;
  /** The tokens that the reader must see, although special ones have no text. */
  markers?: ReadonlyMap<number, string>;
}

function callId(): string {
  return Array.from({ length: ID_LENGTH }, () => ID_CHARACTERS[randomInt(ID_CHARACTERS.length)]).join('');
}

export class Reply {
  readonly #stops: StopStrings;

  constructor(private readonly settings: ReplySettings) {
    this.#stops = new StopStrings(settings.stops);
  }

  /** `ending` says why this token is the last. An end token has no text. Stop strings are sought in the answer alone. */
  push(
    token: number,
    ending?: 'stop' | 'length',
  ): Pick<GeneratedToken, 'text' | 'reasoning' | 'toolCalls' | 'finishReason'> {
    const { text: stream, reader, markers } = this.settings;
    const marker = markers?.get(token);
    const own = ending === 'stop' || !stream ? '' : marker ? stream.flush() + marker : stream.push(token);
    const decoded = own + (ending ? (stream?.flush() ?? '') : '');
    const said = reader?.push(decoded) ?? { text: decoded, reasoning: '' };
    const rest = ending && reader?.end();
    const text = this.#stops.push(said.text + (rest?.text ?? ''));
    const reasoning = said.reasoning + (rest?.reasoning ?? '');
    const finishReason = this.#stops.stopped ? 'stop' : ending;
    return {
      text: finishReason ? text + this.#stops.flush() : text,
      ...(reasoning !== '' && { reasoning }),
      ...(rest &&
        rest.calls.length > 0 && { toolCalls: rest.calls.map((call) => ({ id: callId(), ...call })) }),
      ...(finishReason && { finishReason }),
    };
  }
}
