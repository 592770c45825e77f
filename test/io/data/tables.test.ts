import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { recordsOf } from '../../../ts/io/data/csv-records.js';
import { readText } from '../../../ts/io/text.js';
import { expectFailure } from '../../support/failure.js';
import { ENCODINGS, fileOf } from '../folders.js';
import { pipeOf, tableOf } from './reading.js';

const TEXTS = [
  'Parcel 1 left the depot, late again.',
  'It said "fragile"; it | was\tnot.',
  '',
  ' Two\nlines, café 😀',
  '"Quoted"',
  'The last.',
];
const JOINED = TEXTS.join('\n\n');
const ROWS = TEXTS.map((text, index) => [`${index}`, text]);
const CSV = tableOf([['id', 'text'], ...ROWS]);

describe('a table', () => {
  it.each([',', ';', '\t', '|'])(
    'is read with %j between its cells, however it is saved',
    async (separator) => {
      for (const encode of Object.values(ENCODINGS))
        for (const [name, quoteAll] of [
          ['a.csv', false],
          ['a.TSV ', true],
        ] as const) {
          const bytes = encode(tableOf([['id', 'text'], ...ROWS], separator, quoteAll));
          expect(await readText(fileOf(name, bytes))).toBe(JOINED);
          expect(await readText(fileOf(`${name}.GZ`, gzipSync(bytes)))).toBe(JOINED);
        }
    },
  );

  it.each([
    ['a padded header in capitals', tableOf([[' ID ', ' Text\u00a0'], ...ROWS])],
    ["Excel's line", `sep=^\n${tableOf([['id', 'text'], ...ROWS], '^')}`],
    ['titles', `Parcels\nExported on May 3, 2024\n\n${CSV}`],
    ['titles that are padded to its width', `Text,\n,\nDepot:,North\n${CSV}`],
    ['a title with another separator', `Late; lost; found\n${CSV}`],
    ['empty rows', `\n,\n${tableOf([['id', 'text'], ['', ''], [], ...ROWS, [' ', ''], [' ']])}`],
    ['empty columns', tableOf([['id', 'text'], ...ROWS].map((row) => ['', ...row, '', '']))],
    ['a separator after each row', tableOf([['id', 'text'], ...ROWS.map((row) => [...row, ''])])],
    ["pandas' index", tableOf([['', 'text'], ...ROWS])],
    ['no last line end', CSV.trimEnd()],
    ['carriage returns', CSV.replaceAll('\n', '\r')],
    [
      'carriage returns, and line feeds in cells',
      [['id', 'text'], ...ROWS].map((row) => tableOf([row]).replace(/\n$/, '\r')).join(''),
    ],
    [
      'a header that is repeated',
      tableOf([['id', 'text'], ...ROWS.slice(0, 2), ['id', 'text'], ...ROWS.slice(2)]),
    ],
    ['a space after each comma', tableOf([['id', 'text'], ...ROWS], ', ')],
  ])('is read with %s', async (_, content) => {
    expect(await readText(fileOf('a.csv', content))).toBe(JOINED);
  });

  it.each([
    ['a.csv', 'text\nOne, two; three.\n"Four\nfive"\n', 'One, two; three.\n\nFour\nfive'],
    ['a.csv', '"text"\n"One"\n"Two"\n', 'One\n\nTwo'],
    ['a.csv', 'Parcels\n\ntext\nOne, two\nThree, four\n', 'One, two\n\nThree, four'],
    ['a.csv', 'sentence\nOne, two.\nThree, four.\n', 'One, two.\n\nThree, four.'],
    ['a.csv', 'id,text\n1,A 5" nail\n', 'A 5" nail'],
    ['a.csv', 'id, note, text\n1, A,"One, two"\n2, B, "Three"\n3, C, Four\n', 'One, two\n\nThree\n\nFour'],
    ['a.csv', 'id | text\n1 | One, two\n', 'One, two'],
    ['a.csv', 'id;text\n1;a,b,c\n2;d,e,f\n', 'a,b,c\n\nd,e,f'],
    ['a.tsv', 'id\ttext\n1\t"No," she said.\n2\t"Open\n3\t"Yes."\n', '"No," she said.\n\n"Open\n\n"Yes."'],
    ['a.csv', '{"text": "JSON Lines, misnamed"}\n', 'JSON Lines, misnamed'],
  ])('%s holding %j', async (name, content, text) => {
    expect(await readText(fileOf(name, content))).toBe(text);
  });

  it.each([
    ['id,text\n1,a\n2,b, c\n', 'row 3', 'needs quotes'],
    ['id,text\n1,a\nb\n2,c\n', 'row 3', 'found 1'],
    ['text,label\na,1\nExported on Monday\n', 'row 3', 'found 1'],
    ['```csv\ntext\na\n```\n', 'Markdown', 'fence'],
    ['id,body\n1,a, b\n2,c, d\n', '"id", "body"', '--column'],
    ['Parcels\nid,2024\na,b\n', '"id", "2024"', '--column'],
    ['Text,\nid,body\n1,a\n', '"id", "body"', '--column'],
    ['Text\nid,body\n1,a\n2,b\n', '"id", "body"', '--column'],
    ['id,text\n1,a\n2,"b', 'row 3', 'never closed'],
    ['id,text\n1,"a \\"b\\" c"\n', 'row 2', 'closing quote'],
    ['text,text\na,b\n', 'one column', '"text", "text"'],
    ['id,text\n', 'expected text', 'none'],
    ['', 'expected text', 'none'],
    ['The first one.\nThe second.\n', 'expected a header', 'The first one.'],
    [Buffer.from('id;text\n1;café\n', 'latin1'), 'line 2', 'code page'],
  ])('refuses %j', async (content, ...parts) => {
    await expectFailure(readText(fileOf('a.csv', content)), 'INVALID_TEXT', 'a.csv', ...parts);
  });

  it('gives back any texts', async () => {
    const path = fileOf('a.csv', '');
    const cell = fc.string({ unit: fc.constantFrom(...'ab1 ,;|\t"\né😀') });
    const saving = [
      fc.constantFrom(...',;\t|'),
      fc.boolean(),
      fc.constantFrom(...Object.values(ENCODINGS)),
    ] as const;
    await fc.assert(
      fc.asyncProperty(
        fc.array(fc.tuple(cell, cell)),
        ...saving,
        async (pairs, separator, quoteAll, encode) => {
          const rows = [['first', ''], ...pairs].map((pair, index) => [...pair, `${index}`]);
          writeFileSync(path, encode(tableOf([['text', 'note', 'id'], ...rows], separator, quoteAll)));
          expect(await readText(path)).toBe(rows.map(([text]) => text).join('\n\n'));
        },
      ),
      { seed: 1 },
    );
  });

  it('has the same records wherever its chunks end', async () => {
    const cell = fc.string({ unit: fc.constantFrom(...'a ,"\n') });
    await fc.assert(
      fc.asyncProperty(
        fc.array(fc.tuple(cell, cell)),
        fc.integer({ min: 1, max: 9 }),
        async (records, size) => {
          const chunks: any = tableOf(records).match(new RegExp(`.{1,${size}}`, 'gs')) ?? [];
          const found = [];
          for await (const batch of recordsOf(chunks, { separator: ',', quoted: true }, 'a'))
            found.push(...batch);
          expect(found).toEqual([...records, ['']]);
        },
      ),
      { seed: 2 },
    );
  });
});

describe('the column', () => {
  const PAIRS = 'id,Question,answer\n1,Why?,So.\n2,How?,Thus.\n';

  it.each([
    ['a.csv', PAIRS],
    ['a.csv', `Questions of May\n\n${PAIRS}`],
    ['a.csv', `Questions,,\n,,\n${PAIRS}`],
    ['a.jsonl', '{"id": 1, "Question": "Why?", "answer": "So."}\n{"Question": "How?"}'],
  ])('must be named in %s holding %j', async (name, content) => {
    const path = fileOf(name, content);
    await expectFailure(readText(path), 'INVALID_TEXT', '"id", "Question", "answer"', '--column');
    expect(await readText(path, ' question')).toBe('Why?\n\nHow?');
    await expectFailure(readText(path, 'body'), 'INVALID_ARGUMENT', '"body"', '"id", "Question", "answer"');
  });

  it('overrides the evident one, and prefers the exact spelling', async () => {
    expect(await readText(fileOf('a.csv', 'text,Body,body\na,b,c\n'), 'body')).toBe('c');
    expect(await readText(fileOf('a.jsonl', '{"text": "a", "body": "b"}'), 'body')).toBe('b');
  });

  it('is not taken from a row whose category is "text"', async () => {
    for (const rows of ['1,text,Hello there.\n', 'ann,text,hello\nbob,text,bye\n'])
      await expectFailure(
        readText(fileOf('a.csv', `user,type,content\n${rows}`)),
        'INVALID_TEXT',
        '"user", "type"',
      );
  });

  it.each([
    ['a.txt', 'Some prose, and more.\n', 'plain text'],
    ['a.jsonl', '"a"\n"b"\n', 'has no keys'],
    ['a.jsonl', '{"body": "a"}\n{"text": "b"}\n', 'line 2'],
  ])('is refused for %s holding %j', async (name, content, cause) => {
    await expectFailure(readText(fileOf(name, content), 'body'), 'INVALID_ARGUMENT', '"body"', cause);
  });

  it('makes a table of a pipe or a .txt file', async () => {
    expect(await readText(pipeOf([CSV]), 'text')).toBe(JOINED);
    expect(await readText(fileOf('a.txt', PAIRS), 'answer')).toBe('So.\n\nThus.');
  });
});

describe('what is not named as a table', () => {
  const lines = (line: (index: number) => string) =>
    Array.from({ length: 12 }, (_, index) => `${line(index)}\n`).join('');

  it.each([
    CSV,
    `Parcels\n\n${CSV}`,
    'id,text\n3,"Parcel 3 left the depot, late again."\n',
    'sep=;\na;b\n',
    'id,text\n1,"Run:\n```\nls\n```"\n',
    `${lines((n) => `Note ${n}`)}${CSV}`,
    `id, text\n${lines((n) => `${n}, Parcel ${n} left`)}`,
    `id,text\n${lines((n) => `${n},Parcel ${n} left, late`)}`,
    tableOf([['id', 'body'], ...ROWS], '\t'),
    tableOf([['question', 'answer'], ...TEXTS.map((text) => [`Why ${text}`, `So ${text}`])], ';'),
    lines((n) => `${n},"Parcel ${n} left the depot, late again."`),
    lines((n) => `${n % 2 ? 'ham' : 'spam'}\tCall me at ${n}, please.`),
    lines((n) => `LJ001-${n}|Printing, in the only sense|Printing`),
  ])('is refused if it is one: %j', async (content) => {
    for (const name of ['a.txt', 'a'])
      await expectFailure(
        readText(fileOf(name, ENCODINGS['UTF-16LE'](content))),
        'INVALID_TEXT',
        'a table',
        '--column',
      );
    expect(await readText(fileOf('a.md', content))).toBe(content);
  });

  it.each([
    lines((n) => `Parcel ${n} left the depot, late again.`),
    lines((n) => `Yes, number ${n}`),
    lines((n) => `Parcel ${n} weighed 1,200 grams.`),
    lines((n) => `Parcel ${n} cost 1,200`),
    lines((n) => `And so the line ${n} ends,`),
    lines((n) => `"No,"she said ${n} times.`),
    lines((n) => `\tThe paragraph ${n} begins.`),
    lines((n) => `int x${n} = f(a,b);`),
    lines((n) => `\tcall(${n},x);`),
    'import os,sys\na,b = sys.argv[1:]\nprint(a,b)\n',
    lines((n) => `[12:${n}] ann | hello there`),
    `| id | text |\n|---|---|\n${lines((n) => `| ${n} | Parcel |`)}`,
    `id|text\n---|---\n${lines((n) => `${n}|Parcel`)}`,
    `Save this:\n\n\`\`\`\n${CSV.repeat(9)}\`\`\`\n`,
    ' \n = Valkyria = \n \n It sold 102 @,@ 779 units , and was a hit ; so . \n'.repeat(9),
    'Sound, text\nand pictures, all three, came later.\n',
    'text\nis a word\n',
    'Name,age\nis what the form asked.\nNothing more.\n',
    'PAR1 is a receptor.\n',
    'version https://git-lfs.github.com/spec/v1 opens a pointer.\n',
    '[1] A footnote.\n',
    '[{"a": 1}] is JSON.\n',
  ])('stays prose: %j', async (content) => {
    for (const name of ['a.txt', 'a']) expect(await readText(fileOf(name, content))).toBe(content);
  });

  it("stays prose if it is one of this project's pages or sources", async () => {
    const root = join(import.meta.dirname, '../../..');
    for (const folder of ['docs', 'cpu', 'ts/io', 'test/reference', 'examples'])
      for (const entry of readdirSync(join(root, folder), { withFileTypes: true }).filter((one) =>
        one.isFile(),
      )) {
        const content = readFileSync(join(root, folder, entry.name), 'utf8');
        expect((await readText(fileOf('a', content))) === content, entry.name).toBe(true);
      }
  });
});
