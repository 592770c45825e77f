// The body of /v1/chat/completions, as messages and options for `generate`.
import { z } from 'zod';
import type { ChatMessage } from '../inference/chat.js';
import type { GenerateOptions } from '../inference/generate-options.js';
import type { Model } from '../inference/model.js';
import type { ToolOptions } from '../inference/tools.js';
import { badField } from './errors.js';
import { generatingFields, only, optionsOf } from './fields.js';

const absent = z.null('lowbit does not support this field').optional();

/** Clients send back what they were given, with fields of their own. Those reach the template. */
const message = z
  .looseObject({
    role: z.enum(['system', 'developer', 'user', 'assistant', 'tool']),
    content: z
      .union([z.string(), z.array(z.looseObject({ type: z.string(), prompt_cache_breakpoint: absent }))])
      .nullish(),
    tool_calls: z
      .array(
        z.looseObject({
          type: z.literal('function').optional(),
          function: z.looseObject({ name: z.string() }),
        }),
      )
      .nullish(),
    tool_call_id: z.string().optional(),
    audio: absent,
    function_call: absent,
  })
  .refine((own) => own.role === 'assistant' || (own.content ?? null) !== null, {
    path: ['content'],
    error: 'Expected text',
  });

const named = z.object({ type: z.literal('function'), function: z.object({ name: z.string() }) });
const record = z.record(z.string(), z.unknown());

/** A template's variables may hold control tokens, so a client's cannot be free text. */
const variable = z.union(
  [z.boolean(), z.number(), z.string().regex(/^[\w .,:-]{0,64}$/)],
  'Expected a flag, a number or a few plain words',
);

export const chatFields = generatingFields.extend({
  messages: z.array(message).min(1),
  max_tokens: z.int().min(1).optional(),
  max_completion_tokens: z.int().min(1).optional(),
  logprobs: z.boolean().default(false),
  top_logprobs: z.int().min(0).max(20).optional(),
  response_format: z
    .discriminatedUnion('type', [
      z.strictObject({ type: z.enum(['text', 'json_object']) }),
      z.strictObject({
        type: z.literal('json_schema'),
        json_schema: z.strictObject({
          name: z.string().optional(),
          description: z.string().nullish(),
          schema: record.optional(),
          strict: z.boolean().nullish(),
        }),
      }),
    ])
    .optional(),
  tools: z
    .array(
      z.strictObject({
        type: z.literal('function'),
        function: z.strictObject({
          name: z.string(),
          description: z.string().optional(),
          parameters: record.optional(),
          strict: z.boolean().nullish(),
        }),
      }),
    )
    .optional(),
  tool_choice: z
    .union(
      [
        z.enum(['none', 'auto', 'required']),
        named,
        z.object({
          type: z.literal('allowed_tools'),
          allowed_tools: z.object({ mode: z.enum(['auto', 'required']), tools: z.array(named) }),
        }),
      ],
      'Expected none, auto, required, a function or allowed_tools',
    )
    .optional(),
  parallel_tool_calls: z.boolean().optional(),
  reasoning_effort: z.enum(['none', 'minimal', 'low', 'medium', 'high', 'xhigh', 'max']).optional(),
  chat_template_kwargs: z.record(z.string(), variable).optional(),
  metadata: z.record(z.string(), z.string()).optional(),
  safety_identifier: z.string().max(1024).optional(),
  store: only(false),
  service_tier: only('auto', 'default'),
  verbosity: only('medium'),
  prompt_cache_retention: only('in_memory'),
  modalities: z.array(z.literal('text', 'lowbit writes only text')).optional(),
  audio: only(),
  prediction: only(),
  moderation: only(),
  web_search_options: only(),
  prompt_cache_options: only(),
  functions: only(),
  function_call: only(),
});

export type ChatFields = z.infer<typeof chatFields>;

function toolOptionsOf({
  tools,
  tool_choice: choice,
  parallel_tool_calls: parallelToolCalls,
}: ChatFields): ToolOptions {
  if (typeof choice !== 'object' || choice.type !== 'allowed_tools')
    return { tools, toolChoice: choice, parallelToolCalls };
  const allowed = choice.allowed_tools.tools.map(({ function: { name } }) => {
    const tool = tools?.find((own) => own.function.name === name);
    if (!tool) throw badField('tool_choice', 'It allows a tool that is not in tools.');
    return tool;
  });
  return { tools: allowed, toolChoice: choice.allowed_tools.mode, parallelToolCalls };
}

async function templateReads(model: Model, variable: string, values: readonly unknown[]): Promise<boolean> {
  const [one, other] = await Promise.all(
    values.map((value) =>
      model.encodeChat([{ role: 'user', content: 'a' }], { variables: { [variable]: value } }),
    ),
  );
  return String(one) !== String(other);
}

/** A template either takes the effort as a word, or can only switch reasoning off. */
async function variablesOfEffort(model: Model, effort: ChatFields['reasoning_effort']): Promise<object> {
  if (effort === undefined) return {};
  if (
    ['low', 'medium', 'high'].includes(effort) &&
    (await templateReads(model, 'reasoning_effort', ['low', 'high']))
  )
    return { reasoning_effort: effort };
  if (['none', 'medium'].includes(effort) && (await templateReads(model, 'enable_thinking', [false, true])))
    return { enable_thinking: effort !== 'none' };
  throw badField('reasoning_effort', `The model's chat template has no setting for "${effort}".`);
}

/** The description of a response's format is meant for the model, so it follows the last thing that the user said. */
export function messagesOf({ messages, response_format: format }: ChatFields): ChatMessage[] {
  const description = format?.type === 'json_schema' && format.json_schema.description;
  if (!description) return messages;
  const at = messages.findLastIndex(({ role }) => role === 'user');
  if (at < 0) return [...messages, { role: 'user', content: description }];
  const { content, ...rest } = messages[at]!;
  const parts = typeof content === 'string' ? [{ type: 'text', text: content }] : content!;
  return messages.with(at, { ...rest, content: [...parts, { type: 'text', text: `\n\n${description}` }] });
}

export async function chatOptionsOf(body: ChatFields, model: Model): Promise<GenerateOptions> {
  const { response_format: format, logprobs, top_logprobs: alternatives } = body;
  if (alternatives && !logprobs) throw badField('top_logprobs', 'It needs logprobs to be true.');
  const anyObject = format && format.type !== 'text' ? { type: 'object' } : undefined;
  return {
    ...optionsOf(body, model.recommendedSampling),
    ...toolOptionsOf(body),
    maxTokens: Math.min(body.max_completion_tokens ?? Infinity, body.max_tokens ?? Infinity),
    logprobs: logprobs ? (alternatives ?? 0) : undefined,
    schema: (format?.type === 'json_schema' && format.json_schema.schema) || anyObject,
    variables: { ...body.chat_template_kwargs, ...(await variablesOfEffort(model, body.reasoning_effort)) },
    separateReasoning: true,
  };
}
