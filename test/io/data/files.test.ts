import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { charactersOf } from '../../../ts/io/data/characters.js';
import { jsonValues } from '../../../ts/io/data/json-rows.js';
import { Lookahead } from '../../../ts/io/data/lookahead.js';
import { readText } from '../../../ts/io/text.js';
import { expectFailure } from '../../support/failure.js';
import { ENCODINGS, fileOf, folderOf } from '../folders.js';
import { pipeOf } from './reading.js';

const POINTER = `version https://git-lfs.github.com/spec/v1\noid sha256:${'4d'.repeat(32)}\nsize 12345\n`;

async function* cut(whole: any, size: number) {
  for (let first = 0; first < whole.length; first += size) yield whole.slice(first, first + size);
}

describe('a folder', () => {
  it('is its data files in the order of their names', async () => {
    const folder = folderOf({
      'b/2.csv': 'id,text\n1,four\n',
      'b/1.jsonl.gz': gzipSync('"two"\n"three"\n'),
      'b/empty.txt': '',
      'a.txt': 'one',
      'license-plates.txt': 'five',
      ...Object.fromEntries(
        'README.md b/readme.txt LICENSE .hidden .git/config dataset_info.json metadata.json _SUCCESS ~$a.csv a.txt~ Thumbs.db'
          .split(' ')
          .map((name) => [name, 'not data']),
      ),
    });
    symlinkSync(fileOf('blob', 'six'), join(folder, 'linked.txt'));
    symlinkSync(folder, join(folder, 'b/loop'));
    expect(await readText(folder)).toBe('one\n\ntwo\n\nthree\n\nfour\n\nfive\n\nsix');
  });

  it('takes a column if it has rows', async () => {
    expect(await readText(folderOf({ 'a.txt': 'one', 'b.csv': 'id,body\n1,two\n' }), 'body')).toBe(
      'one\n\ntwo',
    );
    await expectFailure(
      readText(folderOf({ 'a.txt': 'one', 'b.txt': 'two' }), 'body'),
      'INVALID_ARGUMENT',
      'a.txt',
    );
  });

  it('is refused without data, or with a file that is none', async () => {
    await expectFailure(readText(folderOf({ 'README.md': 'a' })), 'INVALID_TEXT', 'a folder without');
    await expectFailure(
      readText(folderOf({ 'a.txt': 'a', 'b.txt': POINTER })),
      'INVALID_TEXT',
      'b.txt',
      'LFS',
    );
    await expectFailure(
      readText(folderOf({ [`${'a/'.repeat(33)}a.txt`]: 'a' })),
      'LIMIT_EXCEEDED',
      '32 nested',
    );
  });
});

it.each(['a.txt', 'a.jsonl', 'a.csv', 'a.parquet', 'a.json.gz', 'a.md'])(
  'says to fetch %s if it is a Git LFS pointer',
  async (name) => {
    for (const encode of [ENCODINGS['UTF-8'], ENCODINGS.CRLF])
      await expectFailure(
        readText(fileOf(name, encode(POINTER))),
        'INVALID_TEXT',
        name,
        'Git LFS pointer',
        'git lfs pull',
      );
  },
);

it.each([
  ['.xlsx', Buffer.from('504b030414000600', 'hex')],
  ['.xls spreadsheet', Buffer.from('d0cf11e0a1b11ae1', 'hex')],
  ['PDF', '%PDF-1.4\n1 0 obj\n'],
  ['tar archive', gzipSync(`${'a.txt'.padEnd(257, '\0')}ustar\0`)],
  ['cut short', gzipSync('Some text. '.repeat(99)).subarray(0, -9)],
  ['gzip archive', gzipSync(gzipSync('a'))],
])('names the cause with %j', async (cause, content) => {
  await expectFailure(readText(fileOf('data', content)), 'INVALID_TEXT', cause);
});

it('reads gzip by content, of several members, and from a pipe', async () => {
  const bytes = Buffer.concat([gzipSync('{"text": "one"}\n'), gzipSync('{"text": "two"}\n')]);
  for (const path of [fileOf('a.txt', bytes), pipeOf(cut(bytes, 1)), fileOf('a.jsonl.gz', '"one"\n"two"')])
    expect(await readText(path)).toBe('one\n\ntwo');
});

it('decodes the same wherever chunks end', async () => {
  const texts = fc.string({ unit: fc.constantFrom(...'aé東😀\r\n\ufeff'), maxLength: 30 });
  const encodings = fc.constantFrom(
    ENCODINGS['UTF-8 with a mark'],
    ENCODINGS['UTF-16LE'],
    ENCODINGS['UTF-16BE'],
  );
  await fc.assert(
    fc.asyncProperty(texts, encodings, fc.integer({ min: 1, max: 7 }), async (text, encode, size) => {
      let found = '';
      for await (const chunk of charactersOf(new Lookahead(cut(encode(text), size)), 'a')) found += chunk;
      expect(found).toBe(text.includes('\n') ? text.replaceAll('\r\n', '\n') : text.replaceAll('\r', '\n'));
    }),
    { seed: 1, numRuns: 300 },
  );
});

describe('a JSON array', () => {
  async function rowsIn(text: string, size: number) {
    const rows = [];
    for await (const batch of jsonValues(cut(text, size), 'a', { inArray: true })) rows.push(...batch);
    return rows.map(({ value }) => value);
  }

  it('has the rows that JSON.parse finds, wherever chunks end', async () => {
    const rows = fc.array(fc.jsonValue({ maxDepth: 3, stringUnit: fc.constantFrom(...'a"\\[]{},\n') }));
    await fc.assert(
      fc.asyncProperty(rows, fc.nat(2), fc.integer({ min: 1, max: 40 }), async (values, indent, size) => {
        const text = ` ${JSON.stringify(values, null, indent)}\n`;
        expect(await rowsIn(text, size)).toEqual(JSON.parse(text));
      }),
      { seed: 1 },
    );
  });

  it.each(['["a",]', '[,"a"]', '["a" "b"]', '["a"', '["a"}', '["a"]]', '["a"], "b"', '[{"a": 1]]'])(
    'refuses %s',
    async (text) => {
      for (const size of [1, 99]) await expectFailure(rowsIn(text, size), 'INVALID_TEXT');
    },
  );
});
