// How a family of models marks the parts of a reply. Each convention both reads its calls and gives their grammar.
import type { Expression } from '../grammar/expression.js';
import type { Notation } from '../grammar/notation.js';
import type { ToolCall } from '../pieces.js';
import type { Callable } from '../tools.js';

export type Call = Omit<ToolCall, 'id'>;

/** What a convention's grammar is made from. */
export interface CallParts {
  tools: readonly { name: string; argumentsIn(notation?: Notation): Expression }[];
  several: boolean;
  /** A text in which each marker is its token, where the vocabulary has one. */
  marked(text: string): Expression;
}

export interface CallConvention {
  markers: readonly string[];
  /** Begins a call, or a list of calls. */
  opener: string;
  /** Whether a call is the whole reply, and may lack its opener. */
  isBare?: boolean;
  /** The calls at the start of a text that follows the opener, and the text after them. */
  read(text: string, tools: readonly Callable[]): { calls: Call[]; rest: string } | undefined;
  grammar(parts: CallParts): Expression;
}

export interface ReasoningConvention {
  markers: readonly string[];
  open: string;
  close: string;
  /** Line breaks between the reasoning and the answer. */
  gap: string;
}

/** What some text of a reply turns out to be. */
export interface ReplyText {
  text: string;
  reasoning: string;
}

export interface ReplyReader {
  /** Holds back whatever may be the start of a marker. */
  push(text: string): ReplyText;
  /** What looks like a call but cannot be read comes back as text. */
  end(): ReplyText & { calls: Call[] };
}
