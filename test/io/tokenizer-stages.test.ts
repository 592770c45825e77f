import { expect, test } from 'vitest';
import { finish } from '../../ts/io/steps.js';
import { defineTokenizer } from '../../ts/io/tokenizer/definition.js';
import { Encoder } from '../../ts/io/tokenizer/encoder.js';
import { readTokenizerFiles } from '../../ts/io/tokenizer/files.js';
import { count, folders, models, stages } from '../fixtures/tokenizer-stages.json';
import { digestsOf, seededTexts } from '../support/seeded-texts.js';
import { folderOf } from './folders.js';

const TEXTS = seededTexts(count);

async function digestsWith(files) {
  const definition = defineTokenizer(await readTokenizerFiles(folderOf(files)));
  const encoder = new Encoder(definition);
  // The quick count that refuses long prompts must never refuse one that just fits.
  const long = TEXTS.slice(0, -1).join('') + ' '.repeat(500);
  const ids = finish(encoder.encode(long));
  expect(finish(encoder.encodeWithin(long, ids.length))).toHaveLength(ids.length);
  return digestsOf(
    TEXTS.map((text) => finish(encoder.encode(text)).toArray(definition.before, definition.after)),
  );
}

function vocabularyFiles(model, form) {
  if (!Array.isArray(form)) return { 'tokenizer.json': { ...form, model: { ...model, ...form.model } } };
  if (form.includes('vocab.txt')) {
    const tokens = Object.keys(model.vocab).toSorted((a, b) => model.vocab[a] - model.vocab[b]);
    return { 'vocab.txt': `${tokens.join('\n')}\n` };
  }
  return { 'vocab.json': model.vocab, 'merges.txt': model.merges.map((merge) => merge.join(' ')).join('\n') };
}

test.each(stages as any[])(
  "gives the ids of Python's tokenizers: %s with %j",
  async (name, form, digests) => {
    expect(await digestsWith(vocabularyFiles(models[name], form))).toBe(digests);
  },
);

test.each(folders as any[])(
  'gives the ids of transformers: %s with %j and %j',
  async (name, form, files, digests) => {
    expect(await digestsWith({ ...vocabularyFiles(models[name], form), ...files })).toBe(digests);
  },
);

test.each([
  ['bytes', { pre_tokenizer: { type: 'ByteLevel' } }],
  ['characters', { pre_tokenizer: { type: 'Metaspace', replacement: '▁', split: false } }],
])('the quick count of a long text is near the true one: %s', async (name, form) => {
  const files = await readTokenizerFiles(folderOf(vocabularyFiles(models[name], form)));
  const encoder = new Encoder(defineTokenizer(files));
  const { length } = finish(encoder.encode(TEXTS.at(-1)));
  const share = finish(encoder.countAtLeast(TEXTS.at(-1), length)) / length;
  expect([share > 0.8, share <= 1], String(share)).toEqual([true, true]);
});
