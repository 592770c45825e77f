// The conventions whose arguments are JSON.
import { isRecord } from '../../io/json.js';
import { inUtf8, setOf } from '../grammar/characters.js';
import {
  choice,
  EMPTY,
  type Expression,
  literal,
  optional,
  repeat,
  sequence,
} from '../grammar/expression.js';
import type { Call, CallConvention, CallParts } from './convention.js';

/** The object or array at the start of a text, after any white space, and the text after it. */
export function leadingJson(text: string): { value: unknown; rest: string } | undefined {
  if (!/^\s*[[{]/.test(text)) return undefined;
  for (let [at, depth] = [0, 0]; at < text.length; at++) {
    const character = text[at]!;
    if (character === '"')
      for (at++; at < text.length && text[at] !== '"'; at++) at += Number(text[at] === '\\');
    else if ('[{'.includes(character)) depth++;
    else if (']}'.includes(character) && --depth === 0) {
      try {
        return { value: JSON.parse(text.slice(0, at + 1)), rest: text.slice(at + 1) };
      } catch {
        return undefined;
      }
    }
  }
  return undefined;
}

function callOf(value: unknown): Call | undefined {
  if (!isRecord(value) || typeof value.name !== 'string') return undefined;
  const given = value.arguments ?? value.parameters ?? {};
  const own = typeof given === 'string' ? leadingJson(given)?.value : given;
  return isRecord(own) ? { name: value.name, arguments: own } : undefined;
}

/** One `{ name, arguments }`, or a list of them. */
function readObjects(text: string): { calls: Call[]; rest: string } | undefined {
  const json = leadingJson(text);
  const calls = [json?.value].flat().map(callOf);
  return json && calls.every((call) => call !== undefined) ? { calls, rest: json.rest } : undefined;
}

function objectGrammar({ tools }: CallParts, key: string, after = EMPTY): Expression {
  return choice(
    tools.map((tool) => sequence(`{"name": "${tool.name}", "${key}": `, tool.argumentsIn(), after, '}')),
  );
}

/** A line break may also come last, or a model that wrote one would be forced into another call. */
export function oneOrMore({ several }: CallParts, call: Expression, separator = ''): Expression {
  return several
    ? sequence(
        call,
        repeat(sequence(separator, call)),
        separator === '\n' ? optional(literal(separator)) : EMPTY,
      )
    : call;
}

/** Qwen 2.5 and 3, Hermes, SmolLM 3, and any model whose template has no convention that is known here. */
export const HERMES: CallConvention = {
  markers: ['<tool_call>', '</tool_call>'],
  opener: '<tool_call>',
  read(text) {
    const found = readObjects(text);
    return found && { ...found, rest: found.rest.replace(/^\s*<\/tool_call>/, '') };
  },
  grammar: (parts) =>
    oneOrMore(
      parts,
      sequence(
        parts.marked('<tool_call>\n'),
        objectGrammar(parts, 'arguments'),
        parts.marked('\n</tool_call>'),
      ),
      '\n',
    ),
};

/** Its template takes one call in a turn. Nothing but its name tells a call from an answer in JSON. */
export const LLAMA_3: CallConvention = {
  markers: ['<|python_tag|>'],
  opener: '<|python_tag|>',
  isBare: true,
  read(text, tools) {
    const calls: Call[] = [];
    for (let found; (found = readObjects(text.replace(/^\s*;/, ''))); text = found.rest) {
      if (!found.calls.every(({ name }) => tools.some((tool) => tool.name === name))) break;
      calls.push(...found.calls);
    }
    return calls.length > 0 ? { calls, rest: text } : undefined;
  },
  grammar: (parts) => sequence(optional(parts.marked('<|python_tag|>')), objectGrammar(parts, 'parameters')),
};

export const ID_CHARACTERS = 'abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789';
/** Mistral's templates refuse any other. */
export const ID_LENGTH = 9;
const ID = repeat(inUtf8(setOf(ID_CHARACTERS)), ID_LENGTH, ID_LENGTH);

/** Mistral 7B v0.3 and Nemo. */
export const MISTRAL_LIST: CallConvention = {
  markers: ['[TOOL_CALLS]'],
  opener: '[TOOL_CALLS]',
  read: readObjects,
  grammar(parts) {
    const call = objectGrammar(parts, 'arguments', optional(sequence(', "id": "', ID, '"')));
    return sequence(
      parts.marked('[TOOL_CALLS]'),
      optional(literal(' ')),
      '[',
      oneOrMore(parts, call, ', '),
      ']',
    );
  },
};

/** Mistral Small 3.2 and later. */
export const MISTRAL: CallConvention = {
  markers: ['[TOOL_CALLS]', '[CALL_ID]', '[ARGS]'],
  opener: '[TOOL_CALLS]',
  read(text) {
    const [head, name] = /^([\w.-]+)(?:\[CALL_ID\]\w*)?\[ARGS\]/.exec(text) ?? [];
    const json = leadingJson(text.slice(head?.length));
    return name && isRecord(json?.value)
      ? { calls: [{ name, arguments: json.value }], rest: json.rest }
      : readObjects(text);
  },
  grammar(parts) {
    const { tools, marked } = parts;
    const id = optional(sequence(marked('[CALL_ID]'), ID));
    const calls = tools.map((tool) => sequence(tool.name, id, marked('[ARGS]'), tool.argumentsIn()));
    return oneOrMore(parts, sequence(marked('[TOOL_CALLS]'), choice(calls)));
  },
};
