import { describe, expect, it } from 'vitest';
import { toConversation } from '../../ts/inference/chat.js';
import { ChatTemplates } from '../../ts/io/chat-template.js';
import { strftime } from '../../ts/io/jinja/globals.js';
import { withBudget } from '../../ts/io/jinja/budget.js';
import { finish } from '../../ts/io/steps.js';
import { defineTokenizer } from '../../ts/io/tokenizer/definition.js';
import { readTokenizerFiles } from '../../ts/io/tokenizer/files.js';
import { chats, language, tokens, variables } from '../fixtures/templates.json';
import { expectFailure } from '../support/failure.js';
import { folderOf } from './folders.js';

const HELLO = [{ role: 'user', content: 'Hello' }];
const parts = (...texts: string[]) => texts.map((text) => ({ type: 'text', text }));

async function render(chat_template, messages: any[] = HELLO, options = {}, more = {}) {
  const files = await readTokenizerFiles(
    folderOf({
      'tokenizer.json': { model: { type: 'BPE', vocab: {}, merges: [] } },
      'tokenizer_config.json': { ...tokens, chat_template },
      ...more,
    }),
  );
  const templates = new ChatTemplates(files, defineTokenizer(files));
  return finish(templates.render(toConversation(messages, options).conversation)).text;
}

async function expectText(rendering: Promise<string>, text: string | null) {
  if (text === null) await expectFailure(rendering, 'INVALID_ARGUMENT', 'chat template');
  else expect(await rendering).toBe(text);
}

describe('as transformers does', () => {
  it.each(language)('renders %j', (template, text) =>
    expectText(render(template, HELLO, { variables }), text),
  );

  it.each(chats as any[])('renders a chat with %j, case %#', async (template, messages, options, text) => {
    if (typeof template === 'string') return expectText(render(template, messages, options), text);
    const list = Object.entries(template).map(([name, source]) => ({ name, template: source }));
    await expectText(render(list, messages, options), text);
    const files = list.map(({ name, template: source }) => [
      name === 'default' ? 'chat_template.jinja' : `additional_chat_templates/${name}.jinja`,
      source,
    ]);
    await expectText(render('hidden by the files', messages, options, Object.fromEntries(files)), text);
  });

  it("spells dates as C's strftime", () => {
    const format = '%d %b %Y|%A %B %-d|%a %e %y %j|%I:%M:%S %p|%F %T';
    // oxlint-disable-next-line require-yield
    const steps = (function* () {
      return strftime(format, new Date(2024, 2, 5, 0, 7, 9));
    })();
    expect(finish(withBudget(steps))).toBe(
      '05 Mar 2024|Tuesday March 5|Tue  5 24 065|12:07:09 AM|2024-03-05 00:07:09',
    );
  });
});

describe('content in parts', () => {
  it.each([
    '{{ messages[0].content }}',
    "{{ '' + messages[0].content }}",
    '{{ messages[0].content | trim }}',
    '{{ messages[0].content.strip() }}',
    '{{ messages[0].content if messages[0].content is string }}',
  ])('is joined for %s', async (template) => {
    expect(await render(template, [{ role: 'user', content: parts('Hel', 'lo') }])).toBe('Hello');
  });

  it('is joined only for the roles whose parts the template does not read', async () => {
    const template =
      "{{ '>' + messages[0].content }}{% for part in messages[1].content %}[{{ part.text }}]{% endfor %}";
    const messages = ['system', 'user'].map((role) => ({ role, content: parts('a', 'b') }));
    expect(await render(template, messages)).toBe('>ab[a][b]');
  });

  it.each(['image_url', 'novel'])('is refused when a part of type %s would be lost', async (type) => {
    const messages = [{ role: 'user', content: [...parts('a'), { type }] }];
    await expectFailure(render('{{ messages[0].content }}', messages), 'INVALID_ARGUMENT', type);
  });
});

it.each([
  "{% for m in messages if m.role in ['system', 'user'] %}{{ m.role }}:{{ m.content }}{% endfor %}",
  "{{ raise_exception('role') if messages[0].role != 'system' }}system:{{ messages[0].content }}",
])(
  'a developer message becomes a system message where it would be dropped or refused (%#)',
  async (template) => {
    expect(await render(template, [{ role: 'developer', content: 'a' }])).toBe('system:a');
  },
);

it.each([
  ['{% for a in range(99999) %}{{ range(99999) | length }}{% endfor %}', 'LIMIT_EXCEEDED', 'steps'],
  ["{{ 'a' * 10 ** 12 }}", 'LIMIT_EXCEEDED', 'characters'],
  [
    "{% set n = namespace(s='a') %}{% for _ in range(99) %}{% set n.s = n.s + n.s %}{% endfor %}",
    'LIMIT_EXCEEDED',
    'characters',
  ],
  ['{% macro f() %}{{ f() }}{% endmacro %}{{ f() }}', 'INVALID_ARGUMENT', 'stack'],
  ['{{ 9 ** 999 ** 999 }}', 'INVALID_ARGUMENT', 'too large'],
  ["{{ ''.constructor('a') }}", 'INVALID_ARGUMENT', 'constructor'],
  ['{{ 1 | urlize }}', 'UNSUPPORTED_MODEL', 'urlize'],
  ['{% include "a" %}', 'INVALID_CHECKPOINT', 'include'],
  ['{% if true %}', 'INVALID_CHECKPOINT', 'does not end'],
  ['a'.repeat(2 ** 20 + 1), 'LIMIT_EXCEEDED', '1 MiB'],
])('a template that overreaches is refused, case %#', async (template, code, cause) => {
  await expectFailure(render(template), code, cause);
});
