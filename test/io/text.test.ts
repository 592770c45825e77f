import { writeFileSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { readText } from '../../ts/io/text.js';
import { expectFailure } from '../support/failure.js';
import { ENCODINGS, fileOf } from './folders.js';

const PLAIN = ' \n = Café = \n\n\n😀 two  spaces \n';
const ROWS = '\n{"text": "one\\n", "id": 1}\n\n  \n"twö"\n{"text": "three"}\n\n';

test.each(Object.entries(ENCODINGS))('reads plain text and JSON Lines in %s', async (_, encode) => {
  expect(await readText(fileOf('a.txt', encode(PLAIN)))).toBe(PLAIN);
  for (const name of ['a.jsonl', 'a.JSON', 'a.txt', 'a']) {
    expect(await readText(fileOf(name, encode(ROWS)))).toBe('one\n\n\ntwö\n\nthree');
  }
});

test.each([
  ['a.txt', '"Yes."\n"No."\n', '"Yes."\n"No."\n'],
  ['a', '"Yes."\nShe left.\n', '"Yes."\nShe left.\n'],
  ['a', '"Yes."\n"No."\n', 'Yes.\n\nNo.'],
  ['a.c', '{\n  return;\n}\n', '{\n  return;\n}\n'],
  ['a.txt', 'one\rtwo\r', 'one\ntwo\n'],
  ['a.txt', '10%\r20%\n', '10%\r20%\n'],
  ['a.json', '[\n{"text": "one"},\n"two"\n]', 'one\n\ntwo'],
  ['a.jsonl', '[\n{"text": "one"},\n"two"\n]', 'one\n\ntwo'],
  ['a.jsonl', '"one"\n\ufeff"two"', 'one\n\ntwo'],
])('reads %s holding %j', async (name, content, text) => {
  expect(await readText(fileOf(name, content))).toBe(text);
});

test.each([
  ['a.jsonl', '{"text": "a"}\n\n{"text": "b', 'line 3'],
  ['a.txt', '{"text": "a"}\nprose', 'line 2'],
  ['a.jsonl', '{"content": "a"}', '{"content":"a"}'],
  ['a.jsonl', '["a"]\n["b"]', 'line 1'],
  ['a.jsonl', '{"text": null}', '"text"'],
  ['a.txt', Buffer.from('one\ncafé\n', 'latin1'), 'line 2'],
  ['a.txt', Buffer.from('one', 'utf16le'), 'byte-order mark'],
  ['a.txt', Buffer.from('\ufeffone', 'utf16le').subarray(0, 5), 'cut short'],
  ['a.txt', ' \n', 'found none'],
])('refuses %s, case %#', async (name, content, cause) => {
  await expectFailure(readText(fileOf(name, content)), 'INVALID_TEXT', name, cause);
});

test('refuses a first row that is nested too deeply, and reads brackets as text', async () => {
  const brackets = '['.repeat(1e6);
  await expectFailure(readText(fileOf('a.txt', `{"a": ${brackets}`)), 'LIMIT_EXCEEDED', 'line 1');
  expect(await readText(fileOf('a.txt', brackets))).toHaveLength(1e6);
});

test('gives back any rows, however they were saved', async () => {
  const path = fileOf('a.jsonl', '');
  const rows = fc.array(fc.string({ unit: 'binary' })).map((others) => ['first', ...others]);
  await fc.assert(
    fc.asyncProperty(rows, fc.constantFrom(...Object.values(ENCODINGS)), async (texts, encode) => {
      writeFileSync(path, encode(texts.map((text) => JSON.stringify({ text })).join('\n')));
      expect(await readText(path)).toBe(texts.join('\n\n'));
    }),
    { seed: 1 },
  );
});
