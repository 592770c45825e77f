import { createHash } from 'node:crypto';
import { gzipSync } from 'node:zlib';
import { describe, expect, it, vi } from 'vitest';
import { readText } from '../../../ts/io/text.js';
import { loadSample, loadStart } from '../../../ts/io/text-source.js';
import { expectFailure } from '../../support/failure.js';
import { fileOf } from '../folders.js';
import { endless, jsonLinesOf, MIB, newPipe, pipeOf, tableOf } from './reading.js';

const SAMPLE = { characters: MIB, windowTokens: 16, seed: 0 };

describe('data past 32 MiB', () => {
  const texts = Array.from(
    { length: 9000 },
    (_, index) => `#${index} ${'left the depot, late. '.repeat(180)}`,
  );
  const whole = texts.join('\n\n');
  const plain = fileOf('a.txt', whole);

  it('is sampled from end to end, in order, by the seed', async () => {
    const sample = await loadSample('text', plain, SAMPLE);
    const [text] = sample.passages as string[];
    expect(sample.whole).toBe(false);
    expect(Math.floor(text.length / 8192)).toBe(MIB / 8192);
    const numbers = [...text.matchAll(/#(\d+)/g)].map(([, number]) => Number(number));
    expect(numbers).toEqual([...new Set(numbers)].toSorted((a, b) => a - b));
    expect(new Set(numbers.map((number) => Math.floor(number / 900))).size).toBe(10);
    expect(sample.digest).toBe(createHash('sha256').update(whole).digest('hex'));
    expect((await loadSample('text', plain, { ...SAMPLE, seed: 1 })).passages[0] === text).toBe(false);
  });

  it('gives one sample in every format', async () => {
    const { passages } = await loadSample('text', plain, SAMPLE);
    for (const path of [
      fileOf('a.csv', tableOf([['id', 'text'], ...texts.map((text) => ['1', text])])),
      pipeOf([jsonLinesOf(texts.map((text) => ({ text })))]),
    ])
      expect((await loadSample('text', path, SAMPLE)).passages[0] === passages[0]).toBe(true);
  });

  it('is read no further than its start needs', async () => {
    const { passages, whole: isWhole } = await loadStart('text', pipeOf(endless(whole, 'more ')), 100);
    expect([isWhole, whole.startsWith(passages[0] as string)]).toEqual([false, true]);
  });
});

describe('limits', () => {
  it.each([
    ['', 'a', '134,217,728 characters in a line', undefined],
    ['{"text": "', 'a', '33,554,432 characters in a row', undefined],
    ['id,text\n1,a\n2,"', 'a'.repeat(63) + '\n', '33,554,432 characters in a row', 'text'],
    ['id,text\n1,a\n', ',', '2,097,152 separators', 'text'],
  ])('end a pipe of %j and endless %j', async (start, repeated, limit, column) => {
    await expectFailure(readText(pipeOf(endless(start, repeated)), column), 'LIMIT_EXCEEDED', limit);
  });

  it('refuse a gzip bomb before any of its rows is parsed', async () => {
    const bomb = Buffer.concat([
      gzipSync('not JSON\n'),
      ...Array(300).fill(gzipSync('"a"\n'.repeat(MIB / 4))),
    ]);
    await expectFailure(readText(fileOf('a.jsonl.gz', bomb)), 'LIMIT_EXCEEDED', '200 times its size');
  });

  it('keep brackets from the parser', async () => {
    const brackets = `[${'[],'.repeat(2 * MIB)}[]]`;
    const parse = vi.spyOn(JSON, 'parse');
    expect(await readText(fileOf('a', brackets))).toHaveLength(brackets.length);
    await expectFailure(readText(fileOf('a', `{"a": ${brackets}}`)), 'LIMIT_EXCEEDED', '2,097,152 values');
    await expectFailure(readText(fileOf('a.json', brackets)), 'INVALID_TEXT', 'row 1');
    await expectFailure(readText(fileOf('a.json', '['.repeat(MIB))), 'LIMIT_EXCEEDED', '64 levels');
    expect(parse.mock.calls.filter(([text]) => text.length > MIB)).toHaveLength(0);
    parse.mockRestore();
  });
});

describe('a signal', () => {
  it.each([
    ['an endless pipe', () => pipeOf(endless('', '"a"\n'))],
    ['a pipe that nothing writes to', newPipe],
  ])('stops the reading of %s', async (_, open) => {
    const controller = new AbortController();
    const reading = loadSample('text', open(), SAMPLE, { signal: controller.signal });
    setTimeout(() => controller.abort(new Error('enough')), 30);
    await expect(reading).rejects.toThrow('enough');
  });
});
