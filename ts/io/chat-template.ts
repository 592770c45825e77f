// Renders a conversation with the checkpoint's Jinja template. Runs in the tokenizer's thread.
import { join } from 'node:path';
import { Template } from '@huggingface/jinja';
import { LowbitError, messageOf } from '../common/errors.js';
import { decodeText } from './encoding.js';
import { MIB, readLimited } from './files.js';
import { isRecord, readJsonObject } from './json.js';
import { listFolder } from './layout.js';
import { contentOf, readTokenizerSettings } from './tokenizer-files.js';

export interface Conversation {
  messages: readonly object[];
  /** For the template, beside the messages and the special tokens. */
  variables: Record<string, unknown>;
}

/** Unicode sets these aside for a program's own use. */
const NONCHARACTERS = Array.from({ length: 32 }, (_, index) => String.fromCharCode(0xfdd0 + index));

export async function readTemplateSource(
  folder: string,
  settings: Record<string, unknown>,
): Promise<unknown> {
  const names = await listFolder(folder);
  if (names.includes('chat_template.jinja')) {
    const path = join(folder, 'chat_template.jinja');
    return decodeText(await readLimited(path, MIB), path, 'INVALID_CHECKPOINT');
  }
  const { chat_template: found } = names.includes('chat_template.json')
    ? await readJsonObject(join(folder, 'chat_template.json'))
    : settings;
  return Array.isArray(found) ? found.find((named) => named?.name === 'default')?.template : found;
}

function mapStrings(value: unknown, change: (text: string) => string): unknown {
  if (typeof value === 'string') return change(value);
  if (Array.isArray(value)) return value.map((item) => mapStrings(item, change));
  return isRecord(value)
    ? Object.fromEntries(Object.entries(value).map(([key, item]) => [change(key), mapStrings(item, change)]))
    : value;
}

export class ChatTemplate {
  private constructor(
    private readonly template: Template,
    private readonly namedTokens: Record<string, unknown>,
    private readonly specialTokens: readonly string[],
  ) {}

  static async load(folder: string, specialTokens: readonly string[]): Promise<ChatTemplate> {
    const settings = await readTokenizerSettings(folder);
    const source = await readTemplateSource(folder, settings);
    if (typeof source !== 'string') {
      throw new LowbitError(
        'UNSUPPORTED_MODEL',
        `${folder} has no chat template, so it takes a text prompt and not messages.`,
      );
    }
    const named = Object.entries(settings).flatMap(([key, token]) =>
      key.endsWith('_token') ? [[key, contentOf(token)]] : [],
    );
    try {
      return new ChatTemplate(
        new Template(source),
        Object.fromEntries(named.filter(([, text]) => typeof text === 'string')),
        specialTokens,
      );
    } catch (error) {
      throw new LowbitError(
        'INVALID_CHECKPOINT',
        `Cannot read the chat template in ${folder}: ${messageOf(error)}`,
      );
    }
  }

  /**
   * The prompt, in pieces to be encoded one by one. A special token's text inside a message is cut in two,
   * so that it stays text and no message can end its own turn.
   */
  render({ messages, variables }: Conversation): string[] {
    const whole = JSON.stringify([messages, variables]);
    const cut = NONCHARACTERS.find((character) => !whole.includes(character));
    if (cut === undefined)
      throw new LowbitError(
        'INVALID_ARGUMENT',
        'The messages hold every Unicode noncharacter from U+FDD0 on.',
      );
    const disarm = (text: string): string =>
      this.specialTokens.reduce(
        (done, token) => done.replaceAll(token, () => token.replace(/^./su, (first) => first + cut)),
        text,
      );
    try {
      return this.template
        .render({ ...this.namedTokens, ...variables, messages: mapStrings(messages, disarm) })
        .split(cut);
    } catch (error) {
      throw new LowbitError(
        'INVALID_ARGUMENT',
        `The chat template refused the messages: ${messageOf(error)}`,
      );
    }
  }
}
