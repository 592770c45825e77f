import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { Tokenizer } from '../../ts/io/tokenizer.js';
import references from '../fixtures/tokenizers.json';
import { tempFolder } from '../support/temp.js';
import { TINY_MODELS, writeTinyModel } from '../support/tiny-models.js';
import { expectFailure } from '../support/failure.js';
import { folderOf } from './folders.js';

const SAMPLE = readFileSync(new URL('../../examples/sample.txt', import.meta.url), 'utf8');
const byteFolder = writeTinyModel(tempFolder(), TINY_MODELS.gpt2);
const familyFolder = (family) => folderOf({ 'tokenizer.json': references[family].definition });

async function load(folder) {
  const tokenizer = await Tokenizer.load(folder);
  onTestFinished(() => tokenizer.dispose());
  return tokenizer;
}

function streamed(tokenizer, context, ids) {
  const stream = tokenizer.stream(context);
  return [...Array.from(ids, (id) => stream.push(id)), stream.flush()];
}

describe.each(Object.keys(references))('%s', (family) => {
  let tokenizer;
  beforeAll(async () => void (tokenizer = await Tokenizer.load(familyFolder(family))));
  afterAll(() => tokenizer.dispose());

  test("gives the ids and text of Python's tokenizers", async () => {
    for (const { text, ids, added, decoded } of references[family].cases) {
      expect([...(await tokenizer.encode(text))], text).toEqual(ids);
      expect([...(await tokenizer.encode(text, { specialTokens: false }))]).toEqual(ids.slice(added));
      expect(tokenizer.decode(ids)).toBe(decoded);
    }
  });

  test('streams the rest of the text after a prompt cut anywhere', () => {
    for (const { ids, decoded } of references[family].cases) {
      for (let cut = 0; cut <= ids.length; cut++) {
        const prompt = streamed(tokenizer, [], ids.slice(0, cut)).slice(0, -1);
        expect([...prompt, ...streamed(tokenizer, ids.slice(0, cut), ids.slice(cut))].join('')).toBe(decoded);
      }
    }
  });

  test('decodes what it encoded', async () => {
    await fc.assert(
      fc.asyncProperty(fc.string({ unit: 'binary' }), async (random) => {
        const text = `a${random.replaceAll('▁', ' ')}`.normalize();
        expect(tokenizer.decode(await tokenizer.encode(text))).toBe(text);
      }),
      { seed: 1 },
    );
  });
});

test('any bytes decode as UTF-8 does, skipping special and unknown ids', async () => {
  const tokenizer = await load(byteFolder);
  fc.assert(
    fc.property(fc.array(fc.integer({ min: -1, max: 270 }), { maxLength: 40 }), (ids) => {
      const text = Buffer.from(ids.filter((id) => id >= 0 && id < 256)).toString();
      expect([tokenizer.decode(ids), streamed(tokenizer, [], ids).join('')]).toEqual([text, text]);
    }),
    { seed: 1, numRuns: 500 },
  );
});

test('a stream holds back only an unfinished character', async () => {
  const tokenizer = await load(byteFolder);
  expect(streamed(tokenizer, [], Buffer.from('a😀'))).toEqual(['a', '', '', '', '😀', '']);
  expect(streamed(tokenizer, [], [0x80, 0x80, 0xe2])).toEqual(['\ufffd', '\ufffd', '', '\ufffd']);
});

test('a lone surrogate becomes U+FFFD', async () => {
  const tokenizer = await load(familyFolder('llama2'));
  expect(await tokenizer.encode('a\ud83d b\ude00')).toEqual(await tokenizer.encode('a\ufffd b\ufffd'));
});

test.each(['gpt2', 'llama2'])('%s encodes a megabyte and a very long word', async (family) => {
  const tokenizer = await load(familyFolder(family));
  const text = SAMPLE.repeat(100) + 'he'.repeat(100_000);
  const ids = await tokenizer.encode(text);
  expect(tokenizer.decode(ids) === text).toBe(true);
});

test('a bad request fails alone, and disposing fails the rest', async () => {
  const tokenizer = await load(byteFolder);
  await expectFailure(tokenizer.encode('a'.repeat(2 ** 25 + 1)), 'LIMIT_EXCEEDED');
  await expectFailure(tokenizer.encode(7), 'INVALID_ARGUMENT');
  const answers = await Promise.all(['a', 'bc'].map((text) => tokenizer.encode(text)));
  expect(answers).toEqual([Int32Array.of(97), Int32Array.of(98, 99)]);
  await Promise.all([
    expectFailure(tokenizer.encode(SAMPLE), 'DISPOSED'),
    tokenizer.dispose(),
    tokenizer.dispose(),
  ]);
  await expectFailure(tokenizer.encode('a'), 'DISPOSED');
});

describe('files', () => {
  const { definition, cases } = references.gpt2;
  const pair = {
    'vocab.json': definition.model.vocab,
    'merges.txt': ['#version: 0.2', ...definition.model.merges.map((merge) => merge.join(' ')), ''].join(
      '\r\n',
    ),
  };

  test('none gives no tokenizer', async () => {
    expect(await Tokenizer.load(folderOf({ 'config.json': {} }))).toBeUndefined();
  });

  test("GPT-2's vocab.json and merges.txt load, with the tokens that other files declare", async () => {
    const tokenizer = await load(
      folderOf({
        ...pair,
        'added_tokens.json': { '<tool>': definition.added_tokens.at(-1).id },
        'special_tokens_map.json': { bos_token: { content: '<s>' }, eos_token: '</s>' },
        'tokenizer_config.json': { tokenizer_class: 'GPT2Tokenizer', add_bos_token: true },
      }),
    );
    for (const { text, ids, decoded } of cases) {
      expect([...(await tokenizer.encode(text))]).toEqual([definition.model.vocab['<s>'], ...ids]);
      expect(tokenizer.decode(ids)).toBe(decoded);
    }
  });

  test('a setting that is not followed is a warning', async () => {
    const settings = { bos_token: '<s>', add_bos_token: true, add_eos_token: false };
    const tokenizer = await load(
      folderOf({ 'tokenizer.json': definition, 'tokenizer_config.json': settings }),
    );
    expect(tokenizer.warnings).toEqual([expect.stringContaining('add_bos_token')]);
  });

  test.each([
    ['right', ['a', 'b']],
    ['left', ['c', 'd']],
  ])('a text for an encoder is cut on the %s, inside its special tokens', async (truncation_side, kept) => {
    const post_processor = { type: 'BertProcessing', cls: ['<s>', 1], sep: ['</s>', 2] };
    const tokenizer = await load(
      folderOf({
        'tokenizer.json': { ...definition, model: { ...definition.model, merges: [] }, post_processor },
        'tokenizer_config.json': { truncation_side },
      }),
    );
    expect(await tokenizer.encodeEach(['abcd'], 4)).toEqual([
      [1, ...kept.map((token) => definition.model.vocab[token]), 2],
    ]);
  });

  test.each([
    [{ 'tokenizer.model': 'x' }, 'UNSUPPORTED_MODEL', 'save_pretrained'],
    [{ ...pair, 'config.json': { model_type: 'clip' } }, 'UNSUPPORTED_MODEL', 'save_pretrained'],
    [{ 'tokenizer.json': '{"model":' }, 'INVALID_CHECKPOINT', 'tokenizer.json'],
    [
      { 'vocab.txt': 'a', 'tokenizer_config.json': { tokenizer_class: 'BertJapaneseTokenizer' } },
      'UNSUPPORTED_MODEL',
      'bertjapanese',
    ],
    [{ 'tokenizer.json': { model: { ...definition.model, dropout: 0.1 } } }, 'UNSUPPORTED_MODEL', 'dropout'],
    [
      { 'tokenizer.json': { ...definition, pre_tokenizer: { type: 'UnicodeScripts' } } },
      'INVALID_CHECKPOINT',
      'UnicodeScripts',
    ],
    [
      {
        'tokenizer.json': {
          ...definition,
          normalizer: { type: 'Precompiled', precompiled_charsmap: 'AAAA' },
        },
      },
      'INVALID_CHECKPOINT',
      'charsmap',
    ],
    [{ 'tokenizer.json': {} }, 'INVALID_CHECKPOINT', '"model"'],
    [{ 'tokenizer.json': { ...definition, normalizer: { type: 'Novel' } } }, 'INVALID_CHECKPOINT', 'Novel'],
    [
      { 'tokenizer.json': { ...definition, added_tokens: [{ id: 4e9, content: 'x' }] } },
      'INVALID_CHECKPOINT',
      'ids',
    ],
  ])('unusable ones are refused, case %#', async (files, code, cause) => {
    await expectFailure(Tokenizer.load(folderOf(files)), code, cause);
  });
});

describe('lets a process end without being disposed', () => {
  const module = new URL('../../dist/io/tokenizer.js', import.meta.url).href;
  const script = `import(${JSON.stringify(module)})
    .then(({ Tokenizer }) => Tokenizer.load(${JSON.stringify(byteFolder)}))
    .then((tokenizer) => tokenizer.encode('hi'))
    .then((ids) => console.log(ids.join()))`;

  test.each([
    ['under --input-type', ['--input-type=module', '-e', script]],
    ['inside a worker', ['-e', `new worker_threads.Worker(${JSON.stringify(script)}, { eval: true })`]],
  ])('%s', (_, args) => {
    expect(execFileSync(process.execPath, args, { encoding: 'utf8', timeout: 30_000 })).toBe('104,105\n');
  });
});
