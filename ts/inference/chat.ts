import { checkOptions, invalidArgument } from '../common/arguments.js';
import type { Conversation } from '../io/chat-template.js';
import { isRecord, parseJson } from '../io/json.js';

/** Other fields, such as `name` or `tool_calls`, reach the template too. */
export interface ChatMessage {
  role: string;
  content: string | null;
}

export interface ChatOptions {
  /** End with the start of the assistant's turn. Defaults to true. */
  addGenerationPrompt?: boolean;
  /** Values that the template reads, such as `tools` or `enable_thinking`. */
  variables?: Record<string, unknown>;
}

export function isConversation(prompt: unknown): prompt is readonly ChatMessage[] {
  return Array.isArray(prompt) && isRecord(prompt[0]);
}

/** A checked copy in plain JSON, and its length in characters. */
export function toConversation(
  messages: readonly ChatMessage[],
  options: ChatOptions,
): { conversation: Conversation; length: number } {
  checkOptions(options, ['addGenerationPrompt', 'variables']);
  if (!isConversation(messages))
    throw invalidArgument('the messages', 'a list of { role, content }', messages);
  messages.forEach((message, index) => {
    if (
      typeof message?.role === 'string' &&
      (typeof message.content === 'string' || message.content === null)
    )
      return;
    throw invalidArgument(`message ${index}`, '{ role, content } with two strings', message);
  });
  const variables = { ...options.variables, add_generation_prompt: options.addGenerationPrompt ?? true };
  let text: string;
  try {
    text = JSON.stringify({ messages, variables });
  } catch {
    throw invalidArgument('the messages and variables', 'plain JSON', messages);
  }
  return {
    conversation: parseJson(text, 'The conversation', 'INVALID_ARGUMENT') as Conversation,
    length: text.length,
  };
}
