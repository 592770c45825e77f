import { readFileSync, writeFileSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { LowbitError } from '../../../ts/common/errors.js';
import { readText } from '../../../ts/io/text.js';
import { expectFailure } from '../../support/failure.js';
import { fileOf } from '../folders.js';
import { jsonLinesOf, passagesIn, pipeOf } from './reading.js';

const { texts, chats, ofTexts, ofChats, others } = JSON.parse(
  readFileSync(new URL('../../fixtures/parquet.json', import.meta.url), 'utf8'),
);
const bytesOf = (base64: string) => Buffer.from(base64, 'base64');

it.each(Object.keys(ofTexts))("reads pyarrow's texts with %s", async (name) => {
  expect(await readText(fileOf('a.parquet', bytesOf(ofTexts[name])))).toBe(texts.join('\n\n'));
});

it.each(Object.keys(ofChats))("reads pyarrow's chats with %s as their JSON Lines", async (name) => {
  const expected = await passagesIn(fileOf('a.jsonl', jsonLinesOf(chats)));
  expect(expected).toHaveLength(8);
  expect(await passagesIn(fileOf('a.parquet', bytesOf(ofChats[name])))).toStrictEqual(expected);
});

it('knows Parquet by its content, in an archive and in a pipe', async () => {
  const bytes = bytesOf(ofTexts.zstd);
  for (const path of [
    fileOf('a.txt', bytes),
    fileOf('a.gz', gzipSync(bytes)),
    pipeOf([bytes.subarray(0, 2), bytes.subarray(2)]),
  ])
    expect(await readText(path)).toBe(texts.join('\n\n'));
});

it('reads the column that is named, and lists them without one', async () => {
  const path = fileOf('a.parquet', bytesOf(others.pairs));
  expect(await readText(path, 'Answer')).toBe('So.\n\nThus.');
  await expectFailure(readText(path), 'INVALID_TEXT', '"id", "question", "answer"', '--column');
  await expectFailure(readText(path, 'id'), 'INVALID_TEXT', 'row 1', '"id", found 1');
});

it.each([
  ['LZ4', bytesOf(others.lz4), 'INVALID_TEXT'],
  ['not UTF-8', bytesOf(others.binary), 'INVALID_TEXT'],
  ['cut short', bytesOf(ofTexts.snappy).subarray(0, -20), 'INVALID_TEXT'],
  ['expected a Parquet file', '<html>Not found</html>', 'INVALID_TEXT'],
  ['200 times its size', bytesOf(others.bomb), 'LIMIT_EXCEEDED'],
])('refuses a file with the words %j', async (cause, content, code) => {
  await expectFailure(readText(fileOf('a.parquet', content)), code, 'a.parquet', cause);
});

it('reads a damaged file, or refuses it by name', async () => {
  const path = fileOf('a.parquet', '');
  const files = fc.constantFrom<string>(
    ofTexts['version 2 pages'],
    ofTexts.none,
    ofChats['small pages'],
    ofChats.snappy,
  );
  let refused = 0;
  await fc.assert(
    fc.asyncProperty(files, fc.nat(), fc.integer({ min: 1, max: 255 }), async (file, place, flipped) => {
      const bytes = bytesOf(file);
      bytes[place % bytes.length] ^= flipped;
      writeFileSync(path, bytes);
      await passagesIn(path).catch((error) => {
        expect(error).toBeInstanceOf(LowbitError);
        expect(error.message).toContain(path);
        refused++;
      });
    }),
    { seed: 1, numRuns: 200 },
  );
  expect(refused).toBeGreaterThan(50);
});
