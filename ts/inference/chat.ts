import { checkOptions, checkString, invalidArgument } from '../common/arguments.js';
import type { Conversation } from '../io/chat-template.js';
import { isRecord } from '../io/json.js';
import { plainCopy } from './plain-copy.js';

/** Such as `{ type: 'text', text: 'Hello' }`. */
export interface ContentPart {
  type: string;
  text?: string;
}

/** Other fields, such as `name`, reach the template too. */
export interface ChatMessage {
  role: string;
  content?: string | readonly ContentPart[] | null;
  tool_calls?: readonly object[] | null;
  tool_call_id?: string;
}

export interface ChatOptions {
  /** End with the start of the assistant's turn. Defaults to true. */
  addGenerationPrompt?: boolean;
  /** As JSON schemas. With them, the checkpoint's `tool_use` template is taken if it has one. */
  tools?: readonly object[];
  /** The name of one of the checkpoint's templates. */
  template?: string;
  /** Values that the template reads, such as `enable_thinking`. Special tokens in them are recognised. */
  variables?: Record<string, unknown>;
  signal?: AbortSignal;
}

export function isConversation(prompt: unknown): prompt is readonly ChatMessage[] {
  return Array.isArray(prompt) && isRecord(prompt[0]);
}

function checkMessage(message: ChatMessage, index: number): void {
  const content = message?.content ?? '';
  if (typeof message?.role === 'string' && (typeof content === 'string' || Array.isArray(content))) return;
  throw invalidArgument(`message ${index}`, '{ role, content } with text or a list of parts', message);
}

export function checkMessages(messages: readonly ChatMessage[]): void {
  if (!isConversation(messages))
    throw invalidArgument('the messages', 'a list of { role, content }', messages);
  for (const [index, message] of messages.entries()) checkMessage(message, index);
}

/** A checked copy in plain JSON, and its length in characters. */
export function toConversation(
  messages: readonly ChatMessage[],
  options: ChatOptions,
): { conversation: Conversation; length: number } {
  checkOptions(options, ['addGenerationPrompt', 'tools', 'template', 'variables', 'signal']);
  checkMessages(messages);
  const { addGenerationPrompt, tools, template, variables } = options;
  if (tools !== undefined && !(Array.isArray(tools) && tools.every(isRecord)))
    throw invalidArgument('tools', 'a list of JSON schemas', tools);
  if (template !== undefined) checkString('template', template);
  const all = { ...variables, ...(tools && { tools }), add_generation_prompt: addGenerationPrompt ?? true };
  const { copy, length } = plainCopy({ messages, template, variables: all }, 'conversation');
  const trusted = Object.keys(variables ?? {}).filter((key) => !(tools && key === 'tools'));
  return { conversation: { ...(copy as Conversation), trusted }, length };
}
