import { expect, it } from 'vitest';
import { expectFailure } from '../../support/failure.js';
import { fileOf } from '../folders.js';
import { jsonLinesOf, passagesIn, tableOf } from './reading.js';

const TOOLS = [{ type: 'function', function: { name: 'track' } }];
const CALL = { name: 'track', arguments: { parcel: 3 } };
const MESSAGES = [
  { role: 'system', content: 'Be brief.' },
  { role: 'user', content: 'Where is parcel 3?' },
  { role: 'assistant', content: '', tool_calls: [{ type: 'function', function: CALL }] },
  { role: 'tool', content: 'Depot' },
  { role: 'assistant', content: 'At the depot.' },
];
const SHAREGPT = [
  { from: 'human', value: 'Where is parcel 3?' },
  { from: 'function_call', value: JSON.stringify(CALL) },
  { from: 'observation', value: 'Depot' },
  { from: 'GPT', value: 'At the depot.', weight: 1 },
];
const ROW = { messages: MESSAGES, tools: TOOLS };
const CONVERSATION = { messages: MESSAGES, variables: { tools: TOOLS, add_generation_prompt: false } };

it.each([
  ['a.jsonl', jsonLinesOf([ROW, { messages: [] }])],
  [
    'a',
    jsonLinesOf([
      {
        text: null,
        Messages: MESSAGES.map((one) => ({ name: null, ...one, role: ` ${one.role.toUpperCase()}` })),
        TOOLS,
      },
    ]),
  ],
  ['a.jsonl', jsonLinesOf([{ conversations: SHAREGPT, system: 'Be brief.', tools: JSON.stringify(TOOLS) }])],
  ['a.json', JSON.stringify([ROW], null, 2)],
  ['a.json', JSON.stringify(ROW, null, 2)],
  ['a.txt', JSON.stringify([ROW], null, 2)],
  [
    'a.csv',
    tableOf([
      ['id', 'messages', 'tools'],
      ['1', JSON.stringify(MESSAGES), JSON.stringify(TOOLS)],
      ['2', '', ''],
    ]),
  ],
])('reads a chat in %s, case %#', async (name, content) => {
  expect(await passagesIn(fileOf(name, content))).toStrictEqual([CONVERSATION]);
});

it('reads messages in the column that is named', async () => {
  for (const chosen of [MESSAGES, JSON.stringify(MESSAGES)])
    expect(await passagesIn(fileOf('a.jsonl', { text: 'a', chosen, tools: TOOLS }), 'chosen')).toEqual([
      CONVERSATION,
    ]);
});

it('prefers a text to messages beside it, and keeps the order of both kinds', async () => {
  const rows = [{ ...ROW, text: JSON.stringify(MESSAGES) }, 'a', ROW, 'b'];
  expect(await passagesIn(fileOf('a.jsonl', jsonLinesOf(rows)))).toEqual([
    `${JSON.stringify(MESSAGES)}\n\na`,
    CONVERSATION,
    'b',
  ]);
});

it.each([
  [{ messages: ['Hi.'] }, 'a list of messages'],
  [{ messages: [{ role: 'user', text: 'Hi.' }] }, '"role" and "content"'],
  [{ messages: [{ role: 'user', content: 3 }] }, '"role" and "content"'],
  [{ messages: 'Hi.' }, '--column messages'],
  [{ messages: "[{'role': 'user', 'content': 'Hi.'}]" }, 'json.dumps'],
  [{ messages: MESSAGES, tools: 3 }, 'a list of tools'],
])('refuses the row %j', async (row, cause) => {
  await expectFailure(
    passagesIn(fileOf('a.jsonl', jsonLinesOf([ROW, row]))),
    'INVALID_TEXT',
    'line 2',
    cause,
  );
});
