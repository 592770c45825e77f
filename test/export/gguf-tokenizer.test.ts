import { expect, it } from 'vitest';
import { tokenizerMetadata } from '../../ts/export/gguf-tokenizer.js';
import references from '../fixtures/tokenizers.json';
import { folderOf } from '../io/folders.js';

const { gpt2, llama2, llama3, metaspace } = Object.fromEntries(
  Object.entries(references).map(([family, { definition }]) => [family, definition]),
);
const FIRST_ADDED = gpt2.added_tokens.at(-1).id + 1;

async function exported(definition, settings = {}, config = {}, kind = 'decoder') {
  const folder = folderOf({ 'tokenizer.json': definition, 'tokenizer_config.json': settings });
  const model = {
    checkpoint: { folder, config, generationConfig: {} },
    architecture: { kind, vocabulary: 600 },
  };
  const warnings = [];
  const metadata = await tokenizerMetadata({ model, warn: (message) => warnings.push(message) } as any);
  const values = Object.entries(metadata).map(([key, [, value]]) => [
    key.replace(/^tokenizer\.(ggml\.)?/, ''),
    value,
  ]);
  return { warnings, ...Object.fromEntries(values) };
}

function adding(definition, ...tokens: object[]) {
  return {
    ...definition,
    added_tokens: [...definition.added_tokens, ...tokens.map((token) => ({ id: 0, ...token }))],
  };
}

it.each([
  [[], gpt2, {}],
  [['NFC', 'ignore_merges', 'normalized'], llama3, {}],
  [['normalized'], llama2, {}],
  [['after each added token'], metaspace, {}],
  [
    ['lstrip', 'rstrip', 'single_word'],
    adding(gpt2, { content: '<a>', lstrip: true, rstrip: true, single_word: true }),
    {},
  ],
  [['split_special_tokens'], gpt2, { split_special_tokens: true }],
  [['rag'], gpt2, { chat_template: [{ name: 'rag', template: 'a' }] }],
])('warns of each change in tokenization: %j', async (changes, definition, settings) => {
  expect((await exported(definition, settings)).warnings).toEqual(
    changes.map((one) => expect.stringContaining(one)),
  );
});

it('carries the templates that llama.cpp reads', async () => {
  const chat_template = ['tool_use', 'default'].map((name) => ({ name, template: `${name}!` }));
  expect(await exported(gpt2, { chat_template })).toMatchObject({
    chat_template: 'default!',
    'chat_template.tool_use': 'tool_use!',
    warnings: [],
  });
});

it('gives its three places to the end tokens that llama.cpp does not know by name', async () => {
  const definition = adding(gpt2, { content: '<|im_end|>' }, { content: '<done>' });
  const ends = (...ids: number[]) =>
    exported(definition, { eos_token: '<done>' }, { eos_token_id: [FIRST_ADDED, 2, ...ids] });
  const places = { eos_token_id: FIRST_ADDED + 1, eot_token_id: 10, eom_token_id: 11 };
  expect(await ends(10, 11)).toMatchObject({ ...places, warnings: [] });
  expect(await ends(10, 11, 1)).toMatchObject({ ...places, warnings: [expect.stringContaining('["<s>"]')] });
});

it('spells WordPiece as llama.cpp does', async () => {
  const bert = (lowercase: boolean) => ({
    model: {
      type: 'WordPiece',
      unk_token: '[UNK]',
      vocab: { '[UNK]': 0, '[CLS]': 1, '[SEP]': 2, go: 3, '##ing': 4 },
    },
    added_tokens: ['[UNK]', '[CLS]', '[SEP]'].map((content, id) => ({ id, content, special: true })),
    normalizer: { type: 'BertNormalizer', lowercase },
    pre_tokenizer: { type: 'BertPreTokenizer' },
    post_processor: { type: 'BertProcessing', cls: ['[CLS]', 1], sep: ['[SEP]', 2] },
  });
  const file = await exported(bert(true), {}, {}, 'encoder');
  expect(file).toMatchObject({ model: 'bert', unknown_token_id: 0, bos_token_id: 1, seperator_token_id: 2 });
  expect(file.warnings).toEqual([expect.stringContaining('Korean')]);
  expect(file.tokens.slice(0, 5)).toEqual(['[UNK]', '[CLS]', '[SEP]', '▁go', 'ing']);
  expect((await exported(bert(false), {}, {}, 'encoder')).warnings.join()).toContain('lowers case');
});
