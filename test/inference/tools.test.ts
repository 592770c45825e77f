import fc from 'fast-check';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { conventionsOf } from '../../ts/inference/replies/conventions.js';
import { TaggedReader } from '../../ts/inference/replies/tagged-reader.js';
import { Tokenizer } from '../../ts/io/tokenizer.js';
import { expectFailure } from '../support/failure.js';
import { validatorOf } from '../support/grammars.js';
import { collect, load, piecesOf } from '../support/models.js';
import { chatModel, dictate, FORBIDDEN, TURNS } from '../support/scripted.js';

const parameters = {
  type: 'object',
  properties: {
    city: { type: 'string' },
    zip: { type: 'string', pattern: '^\\d{3}$' },
    days: { type: 'integer', minimum: 1, maximum: 9 },
    at: {
      type: 'object',
      properties: { sea: { type: 'boolean' }, tags: { items: { enum: ['a:b', 'c'] }, maxItems: 2 } },
    },
  },
  required: ['zip', 'days'],
};
const tools = [
  { type: 'function', function: { name: 'weather', description: 'The forecast', parameters } },
  { type: 'function', function: { name: 'now' } },
];
const GIVEN = { city: 'a "b",\nc: </tool_call> }', zip: '123', days: 2, at: { sea: true, tags: ['a:b'] } };
const JSON_GIVEN = JSON.stringify(GIVEN);
const BOTH = [
  { name: 'weather', arguments: GIVEN },
  { name: 'now', arguments: {} },
];
const ASKED = [{ role: 'user', content: 'Hi' }];

const gemmaCalls = (open: string, close: string, q: string) =>
  `${open}call:weather{at:{sea:true,tags:[${q}a:b${q}]},city:${q}${GIVEN.city}${q},days:2,zip:${q}123${q}}${close}${open}call:now{}${close}`;

/** `signs` stand for what the family's own template holds. */
const FAMILIES: any[] = [
  {
    name: 'Qwen 3',
    markers: ['<tool_call>', '</tool_call>', '<think>', '</think>'],
    signs: '<tool_call>{"name" <think>',
    thought: '<think>\nHm.\n</think>\n\n',
    said: `<tool_call>\n{"name": "weather", "arguments": ${JSON_GIVEN}}\n</tool_call>\n<tool_call>\n{"name": "now", "arguments": {}}\n</tool_call>`,
  },
  {
    name: 'Qwen 3.5',
    markers: ['<tool_call>', '</tool_call>', '<think>', '</think>'],
    signs: '<tool_call><function=<parameter=',
    opening: '<think>\n',
    thought: 'Hm.\n</think>\n\n',
    said:
      `<tool_call>\n<function=weather>\n<parameter=city>\n${GIVEN.city}\n</parameter>\n<parameter=zip>\n123\n</parameter>\n<parameter=days>\n2\n</parameter>\n` +
      '<parameter=at>\n{"sea": true, "tags": ["a:b"]}\n</parameter>\n</function>\n</tool_call>\n<tool_call>\n<function=now>\n</function>\n</tool_call>',
  },
  {
    name: 'Llama 3',
    markers: ['<|python_tag|>'],
    signs: '<|start_header_id|> "parameters"',
    said: `{"name": "weather", "parameters": ${JSON_GIVEN}}`,
    calls: BOTH.slice(0, 1),
  },
  {
    name: 'Mistral Nemo',
    markers: ['[TOOL_CALLS]'],
    signs: '[TOOL_CALLS]',
    said: `[TOOL_CALLS][{"name": "weather", "arguments": ${JSON_GIVEN}, "id": "abcDEF123"}, {"name": "now", "arguments": {}}]`,
  },
  {
    name: 'Mistral Small',
    markers: ['[TOOL_CALLS]', '[ARGS]', '[CALL_ID]', '[THINK]', '[/THINK]'],
    signs: '[TOOL_CALLS] [ARGS] [THINK]',
    thought: '[THINK]Hm.[/THINK]',
    said: `[TOOL_CALLS]weather[ARGS]${JSON_GIVEN}[TOOL_CALLS]now[CALL_ID]abcDEF123[ARGS]{}`,
  },
  {
    name: 'Gemma 4',
    markers: ['<|tool_call>', '<tool_call|>', '<|"|>', '<|channel>', '<channel|>'],
    signs: '<|tool_call> <|channel>',
    thought: '<|channel>thought\nHm.\n<channel|>',
    said: gemmaCalls('<|tool_call>', '<tool_call|>', '<|"|>'),
  },
  {
    name: 'FunctionGemma',
    markers: ['<start_function_call>', '<end_function_call>', '<escape>'],
    signs: '<start_function_call>',
    said: gemmaCalls('<start_function_call>', '<end_function_call>', '<escape>'),
  },
  {
    name: 'gpt-oss',
    markers: [
      '<|start|>',
      '<|channel|>',
      '<|constrain|>',
      '<|message|>',
      '<|end|>',
      '<|call|>',
      '<|return|>',
    ],
    signs: '<|channel|> <|message|>',
    opening: '<|start|>assistant',
    thought: '<|channel|>analysis<|message|>Hm.<|end|><|start|>assistant',
    header: '<|channel|>final<|message|>',
    said: `<|channel|>commentary to=functions.weather <|constrain|>json<|message|>${JSON_GIVEN}`,
    calls: BOTH.slice(0, 1),
  },
  {
    name: 'a template without tools',
    markers: [],
    signs: '',
    said: `<tool_call>\n{"name": "weather", "arguments": ${JSON_GIVEN}}\n</tool_call>`,
    calls: BOTH.slice(0, 1),
  },
];

function modelOf({ markers, signs, opening = '' }) {
  const template = `{# ${signs} #}{{ tools | tojson if tools }}${TURNS}{{ ${JSON.stringify(opening)} }}`;
  return load(chatModel(template, markers), { threads: 1, draft: false });
}

async function replyOf(model, said: string, options, messages: any = ASKED) {
  // Inside an argument, a marker is spelt out.
  const parts = await Promise.all(said.split(/(?<=c: <)/).map((part) => model.encode(part)));
  const restore = dictate(parts.flat());
  const pieces = await piecesOf(model.generate(messages, { maxTokens: 900, ...options })).finally(restore);
  const joined = (key: string) => pieces.map((piece) => piece[key] ?? '').join('');
  const calls = pieces
    .at(-1)
    .toolCalls?.map(({ id, ...call }) => (expect(id).toMatch(/^[a-zA-Z\d]{9}$/), call));
  return { text: joined('text'), reasoning: joined('reasoning'), calls };
}

describe.each(FAMILIES)('$name', (family) => {
  const { thought = '', header = '', said, calls = BOTH } = family;
  const reasoning = thought && 'Hm.';
  const strict = tools.map((tool) => ({ ...tool, function: { ...tool.function, strict: true } }));

  it('has its calls, reasoning and answers told apart, and allowed by the grammar', async () => {
    const model = await modelOf(family);
    for (const options of [
      { tools },
      { tools, toolChoice: 'required' },
      { tools: strict },
      { tools, schema: { type: 'array' } },
    ])
      expect(await replyOf(model, thought + said, options)).toEqual({ text: '', reasoning, calls });
    for (const options of [
      { tools },
      { tools: strict },
      { separateReasoning: true },
      { schema: { type: 'array' } },
    ])
      expect(await replyOf(model, `${thought}${header}["<b"]`, options)).toEqual({
        text: '["<b"]',
        reasoning,
        calls: undefined,
      });
    const allows = (text: string, options) =>
      replyOf(model, thought + text, options).then(
        Boolean,
        (error) => error !== FORBIDDEN && Promise.reject(error),
      );
    expect(await allows(`${header}No.`, { tools, toolChoice: 'required' })).toBe(false);
    expect(await allows(said.replace('123', '12x'), { tools: strict })).toBe(false);
    expect(await allows(said, { tools, toolChoice: { type: 'function', function: { name: 'now' } } })).toBe(
      false,
    );
    expect(await allows(said, { tools, parallelToolCalls: false })).toBe(calls.length === 1);
  });

  it('makes a valid call to a named tool, with random weights', async () => {
    const model = await modelOf(family);
    const ends = family.markers.flatMap((marker, at) =>
      /\/think|"|escape|channel\|>$|\|end\|/i.test(marker) ? [[257 + at, 5]] : [],
    );
    const bounded = {
      ...parameters,
      properties: { ...parameters.properties, city: { type: 'string', maxLength: 4 } },
    };
    const options = {
      tools: [{ type: 'function', function: { name: 'weather', parameters: bounded } }, tools[1]],
      toolChoice: { type: 'function', function: { name: 'weather' } },
      logitBias: Object.fromEntries(ends),
      temperature: 2,
      maxTokens: 900,
    };
    for (const seed of [1, 2, 3]) {
      const { toolCalls } = (await piecesOf(model.generate(ASKED, { ...options, seed }))).at(-1);
      expect(toolCalls.map((call) => [call.name, validatorOf(bounded)(call.arguments)])).toEqual([
        ['weather', true],
      ]);
    }
  });
});

it('keeps the text around calls, and gives back as text what is not one', async () => {
  const model = await modelOf(FAMILIES[0]);
  const call = '<tool_call>{"name": "now", "arguments": "{}"}</tool_call>';
  const [broken, cut] = ['<tool_call>{"name": </tool_call>', '<tool_call>{"name": "no'];
  expect(await replyOf(model, `Let me see.\n\n${call} Done.${broken}${cut}`, { tools })).toMatchObject({
    text: `Let me see. Done.${broken}${cut}`,
    calls: [BOTH[1]],
  });
  const llama = await modelOf(FAMILIES[2]);
  expect(await replyOf(llama, '{"name": "Ada"}', { tools })).toMatchObject({
    text: '{"name": "Ada"}',
    calls: undefined,
  });
  expect((await replyOf(llama, '<|python_tag|>{"name": "now"}; {"name": "now"}', { tools })).calls).toEqual([
    BOTH[1],
    BOTH[1],
  ]);
});

it('leaves reasoning in the text unless asked, and seeks stop strings in the answer alone', async () => {
  const model = await modelOf({ ...FAMILIES[0], markers: [] });
  const said = '<think>a. b</think>\n\nc. d';
  expect(await replyOf(model, said, {})).toMatchObject({ text: said, reasoning: '' });
  expect(await replyOf(model, said, { separateReasoning: true, stop: '.' })).toMatchObject({
    text: 'c',
    reasoning: 'a. b',
  });
});

it('reads a reply the same however it is cut into pieces', () => {
  const { calls, reasoning } = conventionsOf(FAMILIES[0].signs);
  const unit = fc.constantFrom(
    '<think>',
    '</think>',
    '<tool_call>',
    '</tool_call>',
    '{"name": "now"}',
    '\n',
    ' ',
    '<',
    'a',
  );
  const read = (pieces: string[]) => {
    const reader = new TaggedReader({ calls, reasoning, isThinking: false, tools: [] });
    const all: any[] = [...pieces.map((piece) => reader.push(piece)), reader.end()];
    return [all.map((one) => one.text).join(''), all.map((one) => one.reasoning).join(''), all.at(-1).calls];
  };
  fc.assert(
    fc.property(fc.string({ unit }), (text) => void expect(read([...text])).toEqual(read([text]))),
    { seed: 1, numRuns: 2000 },
  );
});

describe('the prompt', () => {
  const history = [
    { role: 'system', content: 'Be brief.' },
    ...ASKED,
    {
      role: 'assistant',
      content: null,
      tool_calls: [
        { id: 'a', type: 'function', function: { name: 'now', arguments: '{"x":1}' } },
        { id: 'b', ...BOTH[1] },
      ],
    },
    ...['noon', 'one'].map((content) => ({ role: 'tool', tool_call_id: 'a', content })),
  ];

  async function promptOf(template: string, options) {
    const model = await load(chatModel(template), { threads: 1 });
    const spy = vi.spyOn(Tokenizer.prototype, 'encodePrompt');
    onTestFinished(() => spy.mockRestore());
    await collect(model.generate(history, { maxTokens: 1, ...options }));
    return model.decode(await spy.mock.results.at(-1)!.value);
  }

  it('has the tools and the parsed arguments of earlier calls, through the template', async () => {
    const template =
      '{# [TOOL_CALLS] #}{{ mood }} {% for tool in tools or [] %}{{ tool.function.name }} {% endfor %}{% for call in messages[2].tool_calls %}{{ call.function.arguments | tojson }}{% endfor %}';
    expect(await promptOf(template, { tools, variables: { mood: 'calm' } })).toBe(
      'calm weather now {"x": 1}{}',
    );
    expect(await promptOf(template, { tools, toolChoice: 'none' })).toBe(' {"x": 1}{}');
  });

  it('has them as text where the template knows no tools', async () => {
    const prompt = await promptOf(TURNS, { tools });
    expect(prompt).toMatch(
      /^system: Be brief\.\n\nYou can call.*"The forecast".*\nuser: Hi\nassistant: <tool_call>\n{"name": "now", "arguments": {"x":1}}/s,
    );
    expect(prompt).toMatch(
      /\nuser: <tool_response>\nnoon\n<\/tool_response>\n<tool_response>\none\n<\/tool_response>\n$/,
    );
  });
});

it('refuses tools that are not well formed, or cannot be enforced', async () => {
  const model = await modelOf(FAMILIES[0]);
  const unique = [
    { type: 'function', function: { name: 'f', parameters: { properties: { a: { uniqueItems: true } } } } },
  ];
  const refused: [object, string][] = [
    [{ tools: [{ name: 'now' }] }, 'tool 0'],
    [{ tools: [{ type: 'function', function: { name: 'a"b' } }] }, 'name of tool 0'],
    [{ tools: [tools[1], tools[1]] }, 'named differently'],
    [{ toolChoice: 'required' }, 'without tools'],
    [{ tools, toolChoice: 'now' }, 'weather, now'],
    [
      { tools: unique, toolChoice: 'required' },
      'In the tool "f": Cannot enforce the schema\'s keyword "uniqueItems"',
    ],
  ];
  for (const [options, part] of refused)
    await expectFailure(collect(model.generate(ASKED, options)), 'INVALID_ARGUMENT', part);
});
