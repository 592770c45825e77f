import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { cases, messages } from '../fixtures/chats.json';
import { expectFailure } from '../support/failure.js';
import { collect, load, quantizeTiny, tinyModel, withChatTemplate } from '../support/models.js';
import { TINY_END_TOKEN } from '../support/tiny-models.js';

const END = '<|endoftext|>';
const idsOf = (text: string) =>
  text.split(END).flatMap((piece, index) => [...(index ? [TINY_END_TOKEN] : []), ...Buffer.from(piece)]);

describe('chat templates', () => {
  it.each(cases)('render $name as transformers does', async ({ template, options, text }) => {
    const model = await load(withChatTemplate(tinyModel('llama'), template));
    expect(await model.encodeChat(messages, options)).toEqual(idsOf(text));
  });

  it.each(
    [
      cases[0].template,
      [
        { name: 'tool_use', template: '' },
        { name: 'default', template: cases[0].template },
      ],
    ].map((form) => [form]),
  )('are found in tokenizer_config.json, and survive quantization (%#)', async (chat_template) => {
    const folder = tinyModel('llama');
    writeFileSync(
      join(folder, 'tokenizer_config.json'),
      JSON.stringify({ chat_template, eos_token: { content: END } }),
    );
    const model = await load((await quantizeTiny(folder, { recipe: 'rtn' })).output);
    const replies = await Promise.all(
      [messages, idsOf(cases[0].text)].map((prompt) => collect(model.generate(prompt, { maxTokens: 9 }))),
    );
    expect(replies[0]).toEqual(replies[1]);
  });

  it('keep the text of a special token inside a message as text', async () => {
    const model = await load(
      withChatTemplate(tinyModel('llama'), '{{ messages[0].role + messages[0].content + eos_token }}'),
    );
    const content = `a\uFDD0${END}${END}`;
    expect(await model.encodeChat([{ role: END, content }])).toEqual([
      ...Buffer.from(END + content),
      TINY_END_TOKEN,
    ]);
  });

  it('say what is wrong, and answer requests in order', async () => {
    const strict = await load(
      withChatTemplate(tinyModel('llama'), "{{ raise_exception('Roles must alternate') }}"),
    );
    const [, plain] = await Promise.all([
      expectFailure(strict.encodeChat(messages), 'INVALID_ARGUMENT', 'Roles must alternate'),
      strict.encode('a'),
    ]);
    expect(plain).toEqual([97]);
    await expectFailure(strict.encodeChat([]), 'INVALID_ARGUMENT', 'messages');
    await expectFailure(
      strict.encodeChat([messages[0], { role: 'user', content: 7 } as any]),
      'INVALID_ARGUMENT',
      'message 1',
    );
    await expectFailure(
      strict.encodeChat([{ role: 'user', content: 'x'.repeat(1e6) }]),
      'LIMIT_EXCEEDED',
      'characters',
    );
    await expectFailure(
      (await load(tinyModel('llama'))).encodeChat(messages),
      'UNSUPPORTED_MODEL',
      'no chat template',
    );
    await expectFailure(
      (await load(withChatTemplate(tinyModel('llama'), '{% if'))).encodeChat(messages),
      'INVALID_CHECKPOINT',
      'chat template',
    );
  });
});
