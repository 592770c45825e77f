// Prepares the messages of a chat with tools for the model's template.
import { isRecord } from '../../io/json.js';
import type { ChatMessage } from '../chat.js';
import type { Tool } from '../tools.js';
import { leadingJson } from './json-calls.js';

/** In OpenAI's shape, which may have its arguments as JSON text, or as a piece's `toolCalls` gives it. */
function forTemplate(call: unknown): unknown {
  if (!isRecord(call)) return call;
  const own = isRecord(call.function) ? call.function : { name: call.name, arguments: call.arguments };
  const parsed = typeof own.arguments === 'string' ? leadingJson(own.arguments || '{}')?.value : undefined;
  return { type: 'function', ...call, function: { ...own, arguments: parsed ?? own.arguments } };
}

/** Templates expect a call's arguments as an object, and some a content beside it. */
export function withParsedCalls(messages: readonly ChatMessage[]): ChatMessage[] {
  return messages.map((message) =>
    Array.isArray(message.tool_calls) && message.tool_calls.length > 0
      ? {
          ...message,
          content: message.content ?? '',
          tool_calls: message.tool_calls.map(forTemplate) as object[],
        }
      : message,
  );
}

function partsOf({ content }: ChatMessage): Exclude<ChatMessage['content'], string | null | undefined> {
  return typeof content === 'string' ? [{ type: 'text', text: content }] : (content ?? []);
}

function around(message: ChatMessage, before: string, after: string): ChatMessage {
  const [first, last] = [before, after].map((text) => ({ type: 'text', text }));
  return { ...message, content: [first!, ...partsOf(message), last!] };
}

function describe(tools: readonly Tool[]): string {
  const listed = tools.map(({ function: { name, description, parameters } }) =>
    JSON.stringify({ name, description, parameters }),
  );
  return [
    'You can call these tools:',
    `<tools>\n${listed.join('\n')}\n</tools>`,
    'To call one, reply in exactly this form:',
    '<tool_call>\n{"name": "the tool", "arguments": {"parameter": "value"}}\n</tool_call>',
    'Its result will come back inside <tool_response> tags. If you need no tool, just answer.',
  ].join('\n');
}

/** For a template that knows nothing of tools: they, their calls and their results become the text of plain turns. */
export function withToolsAsText(
  messages: readonly ChatMessage[],
  tools: readonly Tool[],
  takesSystem: boolean,
): ChatMessage[] {
  const turns: ChatMessage[] = [];
  for (const [index, { tool_calls: calls, ...message }] of messages.entries()) {
    const written = (Array.isArray(calls) ? calls : []).map((call) => {
      const { name, arguments: given } = call?.function ?? {};
      return `<tool_call>\n{"name": ${JSON.stringify(name)}, "arguments": ${JSON.stringify(given ?? {})}}\n</tool_call>`;
    });
    if (message.role !== 'tool') {
      turns.push(written.length > 0 ? around(message, '', written.join('\n')) : message);
      continue;
    }
    const earlier = messages[index - 1]?.role === 'tool' ? partsOf(turns.pop()!) : [];
    const result = around(
      message,
      `${earlier.length > 0 ? '\n' : ''}<tool_response>\n`,
      '\n</tool_response>',
    );
    turns.push({ role: 'user', content: [...earlier, ...partsOf(result)] });
  }
  const [first, ...rest] = turns as [ChatMessage];
  if (tools.length === 0) return turns;
  if (['system', 'developer'].includes(first.role))
    return [around(first, '', `\n\n${describe(tools)}`), ...rest];
  return takesSystem
    ? [{ role: 'system', content: describe(tools) }, ...turns]
    : [around(first, `${describe(tools)}\n\n`, ''), ...rest];
}
