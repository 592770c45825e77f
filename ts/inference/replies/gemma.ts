// Gemma 4 and FunctionGemma: `call:name{key:value}`, where keys are bare, and a token stands at each end of a string.
import { isRecord } from '../../io/json.js';
import { choice, EMPTY, literal, sequence, textWithout } from '../grammar/expression.js';
import { type Notation, plainStrings } from '../grammar/notation.js';
import type { CallConvention } from './convention.js';
import { leadingJson, oneOrMore } from './json-calls.js';

function convention(opener: string, closer: string, quote: string): CallConvention {
  /** The same arguments as JSON. Every second piece between quotes is a string. */
  const toJson = (text: string): string =>
    text
      .split(quote)
      .map((piece, index) =>
        index % 2 === 1
          ? JSON.stringify(piece)
          : piece.replace(/(?<=[{,])[^:,{}[\]]+(?=:)/g, (key) => JSON.stringify(key.trim())),
      )
      .join('');
  return {
    markers: [opener, closer, quote],
    opener,
    read(text) {
      const [head, name] = /^\s*call:([\w.-]+)/.exec(text) ?? [];
      if (!head || !name) return undefined;
      // A closer inside a string leaves an odd number of quotes before it.
      let end = text.indexOf(closer);
      while (end >= 0 && text.slice(0, end).split(quote).length % 2 === 0)
        end = text.indexOf(closer, end + 1);
      const json = leadingJson(toJson(text.slice(head.length, end < 0 ? undefined : end)));
      if (!isRecord(json?.value) || json.rest.trim() !== '') return undefined;
      return {
        calls: [{ name, arguments: json.value }],
        rest: end < 0 ? '' : text.slice(end + closer.length),
      };
    },
    grammar(parts) {
      const { tools, marked } = parts;
      const notation: Notation = {
        key: plainStrings(':,{}[]< \t\r\n'),
        string: plainStrings('<', marked(quote), textWithout(quote)),
        sorts: true,
        space: EMPTY,
        comma: literal(','),
        braces: ['{', '}'],
        member: (key, value) => sequence(key, ':', value),
      };
      const calls = tools.map((tool) => sequence(`call:${tool.name}`, tool.argumentsIn(notation)));
      return oneOrMore(parts, sequence(marked(opener), choice(calls), marked(closer)));
    },
  };
}

export const GEMMA_4 = convention('<|tool_call>', '<tool_call|>', '<|"|>');
export const FUNCTION_GEMMA = convention('<start_function_call>', '<end_function_call>', '<escape>');
