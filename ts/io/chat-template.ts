// Renders a conversation as apply_chat_template of transformers does. Runs in the tokenizer's thread.
import { LowbitError, messageOf, suggestion } from '../common/errors.js';
import { MIB } from './files.js';
import { Unsupported } from './jinja/filters.js';
import { Raised } from './jinja/globals.js';
import { Template } from './jinja/template.js';
import { Origin, type Quoted } from './jinja/text.js';
import { Dict, fromJson, type Value } from './jinja/values.js';
import { excerpt, isRecord } from './json.js';
import type { Steps } from './steps.js';
import { ControlTokens, type TemplateTexts } from './tokenizer/control-tokens.js';
import type { TokenizerDefinition } from './tokenizer/definition.js';
import type { Quoting } from './tokenizer/encoder.js';
import type { Json, TokenizerFiles } from './tokenizer/files.js';
import { contentOf, namedTokens } from './tokenizer/settings.js';
import { templateSourcesOf } from './tokenizer/template-sources.js';

export interface Conversation {
  messages: readonly object[];
  /** For the template, beside the messages and the special tokens. */
  variables: Record<string, unknown>;
  /** The variables in which control tokens are recognised. */
  trusted?: readonly string[];
  /** The name of one of the checkpoint's templates. */
  template?: string;
}

const ORIGINS = new Map<unknown, Origin>([
  ['assistant', Origin.assistant],
  ['developer', Origin.developer],
]);

/** Past so many roles, the parts of the rest are joined all at once. */
const TRIED_ROLES = 8;

const MEDIA = /image|audio|video|file/;

/** Without null fields, and with its reasoning under each name that templates read. */
function normalized(message: object): Json {
  const fields = Object.fromEntries(Object.entries(message).filter(([, value]) => value !== null));
  const reasoning = fields.reasoning_content ?? fields.thinking ?? fields.reasoning;
  return reasoning === undefined ? fields : { thinking: reasoning, ...fields, reasoning_content: reasoning };
}

function refusePart(part: unknown, reason: string): never {
  const found = excerpt(isRecord(part) ? part.type : part);
  throw new LowbitError('INVALID_ARGUMENT', `A message has a part of type ${found}, but ${reason}.`);
}

function joined(parts: readonly unknown[]): string {
  const textOf = (part: unknown): unknown => (isRecord(part) ? (part.text ?? part.refusal) : part);
  for (const part of parts)
    if (typeof textOf(part) !== 'string') refusePart(part, 'the chat template takes only text');
  return parts.map(textOf).join('');
}

function messageValue(message: Json): Dict {
  const origin = ORIGINS.get(message.role) ?? Origin.user;
  // Templates build tokens from roles, as in `'<|' + role + '|>'`.
  const originOf = (key: string, value: unknown): Origin =>
    key === 'role' && /^\w+$/.test(String(value)) ? Origin.template : origin;
  return new Dict(
    Object.entries(message).map(([key, value]) => [
      fromJson(key, origin),
      fromJson(value, originOf(key, value)),
    ]),
  );
}

/** The roles whose content was given in parts, of which the template looked into none. */
function rolesWithUnreadParts(messages: readonly Json[], values: readonly Dict[]): unknown[] {
  const [given, read] = [new Set(), new Set()];
  messages.forEach(({ role }, index) => {
    const parts = values[index]!.get('content');
    if (!Array.isArray(parts)) return;
    given.add(role);
    if (parts.some((part) => part instanceof Dict && part.consulted)) read.add(role);
  });
  return [...given].filter((role) => !read.has(role));
}

function textsOf(templates: readonly Template[]): TemplateTexts {
  const tokens = templates.flatMap((template) => template.tokens);
  const isSought = (at: number): boolean =>
    /^(in|not)$/.test(tokens[at + 1]?.value ?? '') ||
    /^r?(split|partition)$/.test(tokens[at - 2]?.value ?? '');
  return {
    written: tokens.flatMap(({ type, value }) =>
      type === 'Text' || type === 'StringLiteral' ? [value] : [],
    ),
    sought: tokens.flatMap(({ type, value }, at) =>
      type === 'StringLiteral' && isSought(at) ? [value] : [],
    ),
  };
}

export class ChatTemplates {
  readonly #folder: string;
  /** One that is broken fails only the chats that need it. */
  readonly #templates = new Map<string, Template | LowbitError>();
  readonly #tokens: Json;
  readonly #controlTokens: ControlTokens;

  constructor(files: TokenizerFiles, definition: TokenizerDefinition) {
    const { settings } = definition;
    this.#folder = files.folder;
    for (const [name, source] of templateSourcesOf(files, settings))
      this.#templates.set(name, this.#compile(source));
    const listed = [settings.additional_special_tokens ?? []].flat().map(contentOf);
    this.#tokens = { ...Object.fromEntries(namedTokens(settings)), additional_special_tokens: listed };
    const sound = [...this.#templates.values()].filter((template) => template instanceof Template);
    this.#controlTokens = new ControlTokens(definition, textsOf(sound));
  }

  /** The prompt, and what keeps the control tokens inside its messages as text. */
  *render({
    messages,
    variables,
    trusted,
    template: name,
  }: Conversation): Steps<{ text: string; quoting: Quoting }> {
    const template = this.#choose(name, variables.tools);
    const given = messages.map(normalized);
    for (const part of given.flatMap(({ content }) => (Array.isArray(content) ? content : [])))
      if (MEDIA.test(String(part?.type))) refusePart(part, 'the model reads only text');
    const values = new Map<string, Value>([
      ['tools', null],
      ['documents', null],
    ]);
    for (const [key, value] of Object.entries(this.#tokens))
      values.set(key, fromJson(value, Origin.template));
    const trustedKeys = new Set(trusted);
    for (const [key, value] of Object.entries(variables))
      values.set(key, fromJson(value, trustedKeys.has(key) ? Origin.template : Origin.user));
    try {
      const { text, origins } = yield* this.#renderRoles(template, given, values);
      return { text, quoting: this.#controlTokens.quoting(origins) };
    } catch (error) {
      if (error instanceof LowbitError) throw error;
      if (error instanceof Unsupported)
        throw new LowbitError(
          'UNSUPPORTED_MODEL',
          `The chat template in ${this.#folder} uses ${error.message}, which lowbit does not support.`,
        );
      const verb = error instanceof Raised ? 'refused' : 'failed on';
      throw new LowbitError(
        'INVALID_ARGUMENT',
        `The chat template ${verb} the messages: ${messageOf(error)}`,
      );
    }
  }

  /** "developer" is a newer name for "system". A template that would refuse or drop it is given the older. */
  *#renderRoles(template: Template, messages: readonly Json[], variables: Map<string, Value>): Steps<Quoted> {
    const isDeveloper = ({ role }: Json): boolean => role === 'developer';
    if (!messages.some(isDeveloper) || template.tokens.some(({ value }) => value === 'developer'))
      return yield* this.#renderParts(template, messages, variables);
    try {
      const prompt = yield* this.#renderParts(template, messages, variables);
      if (prompt.origins.includes(Origin.developer)) return prompt;
    } catch (error) {
      if (error instanceof LowbitError) throw error;
    }
    const renamed = messages.map((message) =>
      isDeveloper(message) ? { ...message, role: 'system' } : message,
    );
    return yield* this.#renderParts(template, renamed, variables);
  }

  /** A template may read parts from one role and only text from another, so each role is tried. */
  *#renderParts(
    template: Template,
    messages: readonly Json[],
    variables: Map<string, Value>,
    attempt = 1,
  ): Steps<Quoted> {
    const values = messages.map(messageValue);
    let unread: unknown[];
    try {
      const prompt = yield* template.render(new Map(variables).set('messages', values));
      unread = rolesWithUnreadParts(messages, values);
      if (unread.length === 0) return prompt;
    } catch (error) {
      // The template may not have come to the later roles.
      unread = rolesWithUnreadParts(messages, values).slice(0, attempt < TRIED_ROLES ? 1 : undefined);
      if (unread.length === 0 || error instanceof LowbitError) throw error;
    }
    const changed = messages.map((message) =>
      unread.includes(message.role) && Array.isArray(message.content)
        ? { ...message, content: joined(message.content) }
        : message,
    );
    return yield* this.#renderParts(template, changed, variables, attempt + 1);
  }

  #compile(source: string): Template | LowbitError {
    if (source.length > MIB)
      return new LowbitError('LIMIT_EXCEEDED', `The chat template in ${this.#folder} is larger than 1 MiB.`);
    try {
      return new Template(source);
    } catch (error) {
      return new LowbitError(
        'INVALID_CHECKPOINT',
        `Cannot read the chat template in ${this.#folder}: ${messageOf(error)}`,
      );
    }
  }

  #choose(name: string | undefined, tools: unknown): Template {
    const names = [...this.#templates.keys()];
    if (names.length === 0)
      throw new LowbitError(
        'UNSUPPORTED_MODEL',
        `${this.#folder} has no chat template, so it takes a text prompt and not messages.`,
      );
    name ??= tools !== undefined && tools !== null && names.includes('tool_use') ? 'tool_use' : 'default';
    const template = this.#templates.get(name);
    if (template instanceof Template) return template;
    throw (
      template ??
      new LowbitError(
        'INVALID_ARGUMENT',
        `${this.#folder} has no chat template named ${excerpt(name)}. ${suggestion(name, names)}`,
      )
    );
  }
}
