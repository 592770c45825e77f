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
