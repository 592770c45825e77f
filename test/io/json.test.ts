import { truncateSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { formatJson, parseJson, readJson } from '../../ts/io/json.js';
import { tempFolder } from '../support/temp.js';
import { expectFailure } from '../support/failure.js';
import { ENCODINGS, fileOf } from './folders.js';

const read = (content) => readJson(fileOf('a.json', content), 'INVALID_RECIPE');

test.each(Object.entries(ENCODINGS))('reads %s', async (_, encode) => {
  expect(await read(encode('{\n"é": ["😀", 1]\n}\n'))).toEqual({ é: ['😀', 1] });
});

test("reads Python's infinities, and writes them so that they read back", async () => {
  const value = { limit: [-Infinity, Infinity], note: 'Infinity " NaN' };
  expect(await read('{"limit": [-Infinity, Infinity], "note": "Infinity \\" NaN"}')).toEqual(value);
  expect(JSON.parse(formatJson(value))).toEqual(value);
});

test.each([
  ['{\n"a": NaN}', 'NaN on line 2'],
  ['{\n"a": 1,\n}', 'line 3'],
  ['', 'empty'],
  [Buffer.from('{\n"é": 1}', 'latin1'), 'line 2'],
])("refuses %j with the caller's code", async (content, cause) => {
  await expectFailure(read(content), 'INVALID_RECIPE', 'a.json', cause);
});

test('holds to its limits', async () => {
  expect((await read('['.repeat(64) + ']'.repeat(64))).flat(64)).toEqual([]);
  await expectFailure(read('['.repeat(65) + ']'.repeat(65)), 'LIMIT_EXCEEDED', '64 levels');
  const huge = fileOf('a.json', '{}');
  truncateSync(huge, 2 ** 33);
  await expectFailure(readJson(huge, 'INVALID_RECIPE'), 'LIMIT_EXCEEDED', '16 MiB');
});

test('names a missing file, and a folder in place of one', async () => {
  await expectFailure(readJson(join(tempFolder(), 'no.json'), 'INVALID_RECIPE'), 'NOT_FOUND', 'no.json');
  await expectFailure(readJson(tempFolder(), 'INVALID_RECIPE'), 'IO_FAILED', 'found a folder');
});

test('agrees with JSON.parse on standard JSON', () => {
  const tricky = fc.string({ unit: fc.constantFrom('"', '\\', '['.repeat(70), 'NaN', 'Infinity') });
  fc.assert(
    fc.property(tricky, fc.jsonValue({ maxDepth: 8 }), tricky, (...values) => {
      const text = JSON.stringify(values);
      expect(parseJson(text, 'text', 'INVALID_RECIPE')).toEqual(JSON.parse(text));
    }),
    { seed: 1, numRuns: 300 },
  );
});
