// A row of messages, in OpenAI's or ShareGPT's shape, as a conversation for the model's template.
import type { Conversation } from '../chat-template.js';
import { excerpt, isRecord } from '../json.js';
import { parsedCell, parseRow } from './json-rows.js';
import { DATA_LIMITS, pastLimit } from './limits.js';
import { foldName, invalidData, placeOf, type Row } from './row.js';

export interface Chat {
  conversation: Conversation;
  /** Of its JSON, in characters. */
  length: number;
  /** The file and row, for messages. */
  place: string;
}

const ROLES = ['system', 'developer', 'user', 'assistant', 'tool'];

const SHAREGPT_ROLES = new Map([
  ['human', 'user'],
  ['gpt', 'assistant'],
  ['chatgpt', 'assistant'],
  ['bard', 'assistant'],
  ['bing', 'assistant'],
  ['bot', 'assistant'],
  ['model', 'assistant'],
  ['function_call', 'assistant'],
  ['observation', 'tool'],
  ['function_response', 'tool'],
]);

/** Whether a cell's text is a list of messages, in JSON or as Python prints one. */
export function spellsMessages(cell: string): boolean {
  return /^\s*\[\s*\{\s*["'](role|content|from|value)["']\s*:/.test(cell);
}

/** Parquet gives each struct the fields of all, as null, and a template would print them or take them as present. */
function asJson(value: unknown): unknown {
  if (typeof value === 'bigint') return Number(value);
  if (Array.isArray(value)) return value.map(asJson);
  if (!isRecord(value) || value instanceof Date) return value;
  const fields = Object.entries(value).filter(
    ([key, item]) => item !== null || (key === 'content' && 'role' in value),
  );
  return Object.fromEntries(fields.map(([key, item]) => [key, asJson(item)]));
}

function messageOf(given: unknown, place: string): Record<string, unknown> {
  if (isRecord(given) && typeof given.role === 'string' && given.role !== '' && given.value === undefined) {
    // A template may skip a message whose role it does not know.
    const role = ROLES.find((known) => known === foldName(given.role as string)) ?? given.role;
    const { content = null } = given;
    const hasContent = typeof content === 'string' || Array.isArray(content);
    // With no content and nothing else but a role, the text is under a key that no template reads.
    if (hasContent || (content === null && ('content' in given || given.tool_calls || given.function_call)))
      return Object.fromEntries(
        Object.entries({ ...given, role }).filter(([key, item]) => item !== null || key === 'content'),
      );
  }
  if (isRecord(given) && typeof given.from === 'string' && typeof given.value === 'string') {
    const speaker = foldName(given.from);
    const role = SHAREGPT_ROLES.get(speaker) ?? speaker;
    if (speaker !== 'function_call') return { role, content: given.value };
    const calls = [parseRow(given.value, `${place}, a function call`)].flat();
    return { role, content: '', tool_calls: calls.map((call) => ({ type: 'function', function: call })) };
  }
  throw invalidData(
    place,
    `expected a message with "role" and "content", or "from" and "value", found ${excerpt(given)}.`,
  );
}

/** Undefined for a row without messages. */
export function chatOf(
  row: Row,
  cells: { messages: unknown; tools: unknown; system: unknown },
): Chat | undefined {
  const place = placeOf(row);
  const read = (cell: unknown): unknown =>
    parsedCell(row.format === 'parquet' ? asJson(cell) : cell, place) ?? [];
  const [given, tools] = [read(cells.messages), read(cells.tools)];
  if (!Array.isArray(given))
    throw invalidData(place, `expected a list of messages, found ${excerpt(given)}.`);
  if (!Array.isArray(tools)) throw invalidData(place, `expected a list of tools, found ${excerpt(tools)}.`);
  if (given.length === 0) return undefined;
  const messages = given.map((message) => messageOf(message, place));
  if (typeof cells.system === 'string' && cells.system !== '' && messages[0]!.role !== 'system')
    messages.unshift({ role: 'system', content: cells.system });
  const conversation = {
    messages,
    variables: { ...(tools.length > 0 && { tools }), add_generation_prompt: false },
  };
  const { length } = JSON.stringify(conversation);
  if (length > DATA_LIMITS.rowCharacters)
    throw pastLimit(place, DATA_LIMITS.rowCharacters, 'characters in a row');
  return { conversation, length, place };
}
