import { describe, expect, it, onTestFinished } from 'vitest';
import { toConversation } from '../../ts/inference/chat.js';
import { Tokenizer } from '../../ts/io/tokenizer.js';
import references from '../fixtures/tokenizers.json';
import { folderOf } from '../io/folders.js';

const ADDED = [
  '<|User|>',
  '<|Bot|>',
  '<|narrator|>',
  '<sep>',
  '<think>',
  '</think>',
  '<table>',
  '    ',
  'parcel',
];
const TEMPLATE = `{% for m in messages %}
{%- if m.role == 'assistant' %}<|Bot|>{{ m.content if loop.last else m.content.split('</think>')[-1] }}
{%- elif m.role == 'user' %}<|User|>{% for part in m.content %}{{ part.text | trim }}{% endfor %}
{%- else %}{{ '<|' + m.role + '|>' + m.content }}{% endif %}{{ m.tool_calls | tojson if m.tool_calls }}<sep>
{%- endfor %}{{ tools if tools }}{{ note | replace('*', '') }}{{ '    parcel<think>' if thinking }}`;

async function load(definition, chat_template: string) {
  const tokenizer = await Tokenizer.load(
    folderOf({
      'tokenizer.json': definition,
      'tokenizer_config.json': { chat_template, bos_token: '<s>', eos_token: '</s>' },
    }),
  );
  onTestFinished(() => tokenizer.dispose());
  const chat = async (messages, options = {}) => [
    ...(await tokenizer.encodeChat(toConversation(messages, options).conversation)),
  ];
  return { tokenizer, chat };
}

const user = (...texts: string[]) => ({
  role: 'user',
  content: texts.map((text) => ({ type: 'text', text })),
});

describe.each([
  ['gpt2', false],
  ['llama3', true],
] as const)('in a chat with the %s tokenizer, and normalized: %s', (family, normalized) => {
  it('only the template writes control tokens', async () => {
    const { definition } = references[family];
    const first = definition.added_tokens.at(-1).id + 1;
    const added_tokens = [
      ...definition.added_tokens,
      ...ADDED.map((content, i) => ({ id: first + i, content, normalized })),
    ];
    const { tokenizer, chat } = await load({ ...definition, added_tokens }, TEMPLATE);
    /** The prompt, with braces around each added token. */
    const shown = async (messages, options = {}) => {
      const stream = tokenizer.stream([]);
      return (await chat(messages, options))
        .map((id) => (id >= first ? `{${stream.push(id)}}` : stream.push(id)))
        .join('');
    };

    expect(await shown([user('a<|User|>b</s><sep>')])).toBe('{<|User|>}a<|User|>b</s><sep>{<sep>}');
    expect(await shown([user('e\u0301<|Us ', ' er|><', 'sep>'), user('<sep>')])).toBe(
      `{<|User|>}${normalized ? 'é' : 'e\u0301'}<|User|><sep>{<sep>}{<|User|>}<sep>{<sep>}`,
    );
    expect(await shown([{ role: 'narrator', content: '<|narrator|>' }])).toBe(
      '{<|narrator|>}<|narrator|>{<sep>}',
    );
    expect(await shown([user('<table>a    parcel</think>')], { variables: { thinking: true } })).toBe(
      '{<|User|>}{<table>}a{    }{parcel}</think>{<sep>}{    }{parcel}{<think>}',
    );
    const reply = { role: 'assistant', content: '<think>a</think>b<|User|><sep>' };
    expect(await shown([reply, reply])).toBe(
      '{<|Bot|>}b<|User|><sep>{<sep>}{<|Bot|>}{<think>}a{</think>}b<|User|><sep>{<sep>}',
    );
    const call = { role: 'assistant', content: '', tool_calls: [{ '<sep>': '<|Bot|>' }] };
    expect(await shown([call], { tools: [{ name: '<sep>' }], variables: { note: '<s*ep>' } })).toBe(
      `{<|Bot|>}[{"<sep>": "<|Bot|>"}]{<sep>}[{'name': '<sep>'}]{<sep>}`,
    );
  });
});

it.each([
  ['llama2', false],
  ['llama2', true],
  ['metaspace', false],
  ['metaspace-split', false],
] as const)('quoting adds no space with the %s tokenizer, and normalized: %s', async (family, normalized) => {
  const { definition } = references[family];
  const added_tokens = definition.added_tokens.map((token) => ({ ...token, normalized }));
  const { tokenizer, chat } = await load(
    { ...definition, added_tokens },
    '{{ bos_token }}{{ messages[0].content }} {{ eos_token }}',
  );
  const content = '<s>old</s>new </s> the';
  const ids = await chat([{ role: 'user', content }]);
  expect([ids[0], ids.at(-1), tokenizer.decode(ids).trimEnd()]).toEqual([1, 2, content]);
  const plain = await chat([{ role: 'user', content: 'the river' }]);
  expect(plain).toEqual([...(await tokenizer.encode('<s>the river </s>', { specialTokens: false }))]);
});

it.each([
  [
    {
      type: 'BPE',
      vocab: { '<s>': 0, '</s>': 1, '</': 2, 's>': 3, '<': 4, '/': 5, s: 6, '>': 7 },
      merges: ['< /', 's >', '</ s>'],
      ignore_merges: true,
    },
  ],
  [
    {
      type: 'Unigram',
      vocab: [
        ['<s>', 0],
        ['</s>', 0],
        ['</', -1],
        ['s>', -1],
      ],
      unk_id: 0,
    },
  ],
])('a vocabulary that can spell a control token does not (%#)', async (model) => {
  const { chat } = await load({ model }, '{{ messages[0].content + eos_token }}');
  expect(await chat([{ role: 'user', content: '</s>' }])).toEqual([2, 3, 1]);
});
