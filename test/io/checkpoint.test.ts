import {
  closeSync,
  existsSync,
  openSync,
  readdirSync,
  statSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { LowbitError } from '../../ts/common/errors.js';
import { Checkpoint } from '../../ts/io/checkpoint.js';
import { tempFolder } from '../support/temp.js';
import { TINY_MODELS, writeTinyModel } from '../support/tiny-models.js';
import { expectFailure } from '../support/failure.js';
import { ENCODINGS, fileOf, folderOf, readAll, safetensorsOf, vectorsOf } from './folders.js';

const FILE = 'model.safetensors';
const INDEX = 'model.safetensors.index.json';
const GOOD = vectorsOf({ a: [1, 2], b: [3, 4] });
const LFS = 'version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 5\n';

const modelOf = (files) => folderOf({ 'config.json': {}, ...files });
const open = (files) => Checkpoint.open(modelOf(files));
const entry = (dtype, shape, begin, end) => ({ dtype, shape, data_offsets: [begin, end] });
const withHeader = (header) => ({ [FILE]: safetensorsOf(header, Buffer.alloc(8)) });

describe('loads', () => {
  test.each(['gpt2-prefixed', 'llama-shards'])('every value of %s, with reads at once', async (name) => {
    let written;
    const folder = writeTinyModel(tempFolder(), TINY_MODELS[name], {
      edit: (tensors) => (written = tensors),
    });
    const checkpoint = await Checkpoint.open(folder);
    const files = readdirSync(folder).filter((file) => file.endsWith('.safetensors'));
    expect(checkpoint.bytes).toBe(files.reduce((sum, file) => sum + statSync(join(folder, file)).size, 0));
    expect(checkpoint.config).toEqual(TINY_MODELS[name].config);
    expect(checkpoint.generationConfig).toEqual({});
    expect(checkpoint.tensors.size).toBe(written.size);
    await Promise.all(
      [...written].map(async ([tensor, { shape, data }]) => {
        expect(checkpoint.tensors.get(tensor)).toMatchObject({ name: tensor, dtype: 'F32', shape });
        expect((await readAll(checkpoint, tensor)).equals(Buffer.from(data.buffer))).toBe(true);
      }),
    );
  });

  test('unaligned tensors, beside empty ones and unknown dtypes', async () => {
    const header = {
      odd: entry('F4', [6], 0, 3),
      a: entry('F32', [2], 3, 11),
      none: entry('F32', [0, 5], 3, 3),
    };
    const data = Buffer.concat([Buffer.alloc(3), Buffer.from(Float32Array.of(1.5, -2).buffer)]);
    const checkpoint = await open({
      'any name.safetensors': safetensorsOf(header, data),
      '._a.safetensors': '',
    });
    const values = [];
    for (const name of ['a', 'none']) {
      await checkpoint.read(name, (chunk) =>
        values.push(...new Float32Array(chunk.buffer, chunk.byteOffset, 2)),
      );
    }
    expect(values).toEqual([1.5, -2]);
    expect(checkpoint.tensors.get('odd').dtype).toBe('F4');
  });

  test('what the index names, and nothing else', async () => {
    const checkpoint = await open({
      [INDEX]: { weight_map: { a: 'first', b: 'sub/second.safetensors' } },
      first: vectorsOf({ a: [1], b: [9], unlisted: [9] }),
      'sub/second.safetensors': vectorsOf({ b: [2], a: [9] }),
      [FILE]: 'stray',
    });
    expect([...checkpoint.tensors.keys()]).toEqual(['a', 'b']);
    expect([...(await readAll(checkpoint, 'a')), ...(await readAll(checkpoint, 'b'))]).toEqual([1, 2]);
  });

  test('files that are links to another folder', async () => {
    const folder = modelOf({ [INDEX]: { weight_map: { a: 'link' } } });
    symlinkSync(fileOf('blob', GOOD), join(folder, 'link'));
    expect([...(await readAll(await Checkpoint.open(folder), 'a'))]).toEqual([1, 2]);
  });

  test('configs saved on Windows', async () => {
    const checkpoint = await open({
      [FILE]: GOOD,
      'config.json': ENCODINGS['UTF-16LE']('{"a": Infinity}'),
      'generation_config.json': ENCODINGS['UTF-8 with a mark']('{"eos_token_id": [1, 2]}'),
    });
    expect([checkpoint.config, checkpoint.generationConfig]).toEqual([
      { a: Infinity },
      { eos_token_id: [1, 2] },
    ]);
  });

  test('a tensor over 2 GiB that ends past 4 GiB', async () => {
    const [begin, bytes] = [2 ** 31 + 1, 2 ** 31 + 8];
    const header = safetensorsOf({ big: entry('F32', [bytes / 4], begin, begin + bytes) });
    const folder = modelOf({ [FILE]: header });
    const descriptor = openSync(join(folder, FILE), 'r+');
    writeSync(descriptor, 'last', header.length + begin + bytes - 4);
    closeSync(descriptor);

    let [next, largest, tail] = [0, 0, ''];
    await (
      await Checkpoint.open(folder)
    ).read('big', (chunk, offset) => {
      expect(offset).toBe(next);
      next += chunk.length;
      largest = Math.max(largest, chunk.length);
      tail = Buffer.from(chunk.subarray(-4)).toString();
    });
    expect([next, largest, tail]).toEqual([bytes, 4 * 2 ** 20, 'last']);
  });
});

describe('refuses', () => {
  test.each([
    ['truncated data', { [FILE]: GOOD.subarray(0, -1) }, FILE, 'truncated'],
    ['a truncated header', { [FILE]: GOOD.subarray(0, 20) }, FILE, 'truncated'],
    ['an empty file', { [FILE]: '' }, FILE, 'truncated'],
    ['a web page', { [FILE]: '<!DOCTYPE html><html>' }, FILE, 'DOCTYPE'],
    ['an LFS pointer', { [FILE]: LFS }, FILE, 'git lfs pull'],
    ['an LFS pointer as config', { [FILE]: GOOD, 'config.json': LFS }, 'config.json', 'git lfs pull'],
    ['overlap', withHeader({ a: entry('U8', [5], 0, 5), b: entry('U8', [4], 4, 8) }), FILE, 'overlap'],
    ['offsets past the end', withHeader({ a: entry('U8', [2], 2 ** 50, 2 ** 50 + 2) }), FILE, 'to end at'],
    ['a negative offset', withHeader({ a: entry('U8', [2], -2, 0) }), FILE, 'data_offsets'],
    ['reversed offsets', withHeader({ a: entry('F4', [2], 2, 0) }), FILE, 'data_offsets'],
    ['a shape of another size', withHeader({ a: entry('F16', [3], 0, 8) }), FILE, 'expected 6 bytes'],
    ['a fractional shape', withHeader({ a: entry('F16', [0.5], 0, 1) }), FILE, 'shape'],
    ['a missing shard', { [INDEX]: { weight_map: { a: 'gone' } }, [FILE]: GOOD }, 'gone', 'missing'],
    ['a tensor not in its shard', { [INDEX]: { weight_map: { c: FILE } }, [FILE]: GOOD }, FILE, '"c"'],
    ['an index without a map', { [INDEX]: {} }, INDEX, 'weight_map'],
    ['a shard without an index', { 'm-00001-of-00002.safetensors': GOOD }, 'm-00001', 'no index'],
    ['two files without an index', { 'a.safetensors': GOOD, 'b.safetensors': GOOD }, 'b.safe', 'no index'],
    ['no weights', { 'training_args.bin': '' }, 'safetensors', 'found none'],
    ['a config that is a list', { [FILE]: GOOD, 'config.json': [] }, 'config.json', 'object'],
  ])('%s', async (_, files, file, cause) => {
    await expectFailure(open(files), 'INVALID_CHECKPOINT', file, cause);
  });

  test.each(['../a', 'a/../../b', '/a', '..\\a', 'C:a', '', 'a\0', 7])('the shard name %j', async (name) => {
    await expectFailure(
      open({ [INDEX]: { weight_map: { a: name } } }),
      'INVALID_CHECKPOINT',
      'inside the folder',
    );
  });

  test('pickle files by name', async () => {
    await expectFailure(
      open({ 'pytorch_model.bin': '' }),
      'UNSUPPORTED_MODEL',
      'pickle',
      'pytorch_model.bin',
    );
  });

  test('sizes past the limits', async () => {
    const start = Buffer.from(GOOD);
    start.writeBigUInt64LE(2n ** 63n);
    await expectFailure(open({ [FILE]: start }), 'LIMIT_EXCEEDED', FILE, '16 MiB');
    await expectFailure(open(withHeader(`{"a":${'['.repeat(1e5)}`)), 'LIMIT_EXCEEDED', FILE, 'nested');
    const many = Object.fromEntries(Array.from({ length: 100_001 }, (_, i) => [`t${i}`, 'f']));
    await expectFailure(open(withHeader(many)), 'LIMIT_EXCEEDED', FILE, '100001');
    const listed = Object.fromEntries(Array.from({ length: 500_001 }, (_, i) => [i, 'f']));
    await expectFailure(open({ [INDEX]: { weight_map: listed } }), 'LIMIT_EXCEEDED', INDEX, '500001');
  });

  test('what is not a model folder', async () => {
    await expectFailure(Checkpoint.open(tempFolder()), 'INVALID_CHECKPOINT', 'config.json');
    await expectFailure(Checkpoint.open(fileOf(FILE, GOOD)), 'INVALID_CHECKPOINT', 'found another file');
    await expectFailure(Checkpoint.open(''), 'INVALID_ARGUMENT');
  });

  test("with checkConfig's error before looking at weights, and with the signal's", async () => {
    const checkConfig = (config) => {
      throw new Error(`not ${config.model_type}`);
    };
    const folder = modelOf({ 'config.json': { model_type: 't5' } });
    await expect(Checkpoint.open(folder, { checkConfig })).rejects.toThrow('not t5');
    await expect(Checkpoint.open(folder, { signal: AbortSignal.abort('stop') })).rejects.toBe('stop');
  });

  test('to read an unknown tensor, or a file that has shrunk', async () => {
    const checkpoint = await open({ [FILE]: GOOD });
    await expectFailure(
      checkpoint.read('c', () => {}),
      'INVALID_CHECKPOINT',
      '"c"',
    );
    truncateSync(join(checkpoint.folder, FILE), GOOD.length - 1);
    await expectFailure(readAll(checkpoint, 'b'), 'INVALID_CHECKPOINT', 'truncated');
  });
});

test.runIf(existsSync('/proc/self/fd'))('leaves no file open, even when the consumer throws', async () => {
  const before = readdirSync('/proc/self/fd').length;
  const checkpoint = await open({ [FILE]: GOOD });
  await readAll(checkpoint, 'a');
  await expect(checkpoint.read('a', () => JSON.parse(''))).rejects.toThrow(SyntaxError);
  expect(readdirSync('/proc/self/fd').length).toBe(before);
});

test('a damaged file is refused with a code, or else every tensor of it can be read', async () => {
  const folder = modelOf({});
  const byte = fc.oneof(fc.nat(255), fc.constantFrom(...Buffer.from('0129-e.,"[]{}')));
  await fc.assert(
    fc.asyncProperty(fc.array(fc.tuple(fc.nat(GOOD.length - 5), byte), { maxLength: 2 }), async (changes) => {
      const damaged = Buffer.from(GOOD);
      for (const [index, value] of changes) damaged[index] = value;
      writeFileSync(join(folder, FILE), damaged);
      const result = await Checkpoint.open(folder).catch((error) => error);
      if (result instanceof Error) return result instanceof LowbitError && result.message.includes(FILE);
      const parts = await Promise.all([...result.tensors.keys()].map((name) => readAll(result, name)));
      return Buffer.concat(parts.toSorted(Buffer.compare)).equals(damaged.subarray(-4));
    }),
    { seed: 1, numRuns: 400 },
  );
});
