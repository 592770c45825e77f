import {
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  statSync,
  symlinkSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { CheckpointWriter } from '../../ts/io/checkpoint-writer.js';
import { Checkpoint } from '../../ts/io/checkpoint.js';
import { Staging } from '../../ts/io/staging.js';
import { tempFolder } from '../support/temp.js';
import { expectFailure } from '../support/failure.js';
import { fileOf, folderOf, readAll, safetensorsOf, vectorsOf } from './folders.js';

const input = folderOf({
  'config.json': {},
  'model.safetensors': vectorsOf({ a: [1] }),
  'generation_config.json': { eos_token_id: 7 },
  'chat_template.jinja': '{{ messages }}',
  'README.md': 'not copied',
});
symlinkSync(fileOf('blob', 'linked'), join(input, 'tokenizer.json'));
const source = await Checkpoint.open(input);

/** Byte `i` of the tensor is `i % 251`. */
const counting = (name, dtype, shape) => ({
  name,
  dtype,
  shape,
  fill(chunk, offset) {
    for (let i = 0; i < chunk.length; i++) chunk[i] = (offset + i) % 251;
  },
});

async function opened(output) {
  return new CheckpointWriter(await Staging.open(output, 'folder', input), source);
}

async function started(output) {
  const writer = await opened(output);
  await writer.addShard(7, [counting('a', 'U8', [3])]);
  return writer;
}

test('writes a model that appears only when finished', async () => {
  const output = join(tempFolder(), 'new', 'model');
  const writer = await started(output);
  await writer.addShard(2, [counting('big', 'F32', [3, 700_001])]);
  await expectFailure(Checkpoint.open(output), 'NOT_FOUND');
  await writer.finish({ limit: Infinity });

  const shards = ['model-00001-of-00002.safetensors', 'model-00002-of-00002.safetensors'];
  const others = ['chat_template.jinja', 'config.json', 'generation_config.json', 'tokenizer.json'];
  expect(readdirSync(output).toSorted()).toEqual(
    [...shards, ...others, 'model.safetensors.index.json'].toSorted(),
  );
  expect(readdirSync(join(output, '..'))).toEqual(['model']);
  expect(lstatSync(join(output, 'tokenizer.json')).isFile()).toBe(true);
  expect(writer.bytes).toBe(shards.reduce((sum, name) => sum + statSync(join(output, name)).size, 0));
  const written = await Checkpoint.open(output);
  expect([written.config, written.generationConfig]).toEqual([{ limit: Infinity }, { eos_token_id: 7 }]);
  const big = await readAll(written, 'big');
  expect([big.length, big.every((byte, i) => byte === i % 251)]).toEqual([8_400_012, true]);
});

test('lays a shard out aligned and without gaps', async () => {
  const output = tempFolder();
  const writer = await opened(output);
  await writer.addShard(0, [counting('u', 'U8', [3]), counting('h', 'BF16', [1]), counting('f', 'F32', [])]);
  await writer.finish({});
  const header =
    '{"__metadata__":{"format":"pt"},"f":{"dtype":"F32","shape":[],"data_offsets":[0,4]},' +
    '"h":{"dtype":"BF16","shape":[1],"data_offsets":[4,6]},"u":{"dtype":"U8","shape":[3],"data_offsets":[6,9]}}';
  expect(readFileSync(join(output, 'model-00001-of-00001.safetensors'))).toEqual(
    safetensorsOf(header.padEnd(192), Uint8Array.of(0, 1, 2, 3, 0, 1, 0, 1, 2)),
  );
});

test('fills an empty folder in place, also through a link', async () => {
  const [folder, link] = [tempFolder(), join(tempFolder(), 'link')];
  symlinkSync(folder, link);
  const writer = await started(link);
  await expectFailure(Checkpoint.open(folder), 'INVALID_CHECKPOINT', 'config.json');
  await writer.finish({});
  expect([...(await readAll(await Checkpoint.open(folder), 'a'))]).toEqual([0, 1, 2]);
  expect(readdirSync(folder).filter((name) => name.startsWith('.'))).toEqual([]);
});

test('refuses an output that is taken or cannot be written', async () => {
  await expectFailure(started(fileOf('file', '')), 'OUTPUT_EXISTS', 'is a file');
  await expectFailure(started(folderOf({ '.notes': '' })), 'OUTPUT_EXISTS', 'not empty');
  await expectFailure(started(`${input}/.`), 'OUTPUT_EXISTS', 'is the input');
  await expectFailure(started(join(fileOf('file', ''), 'model')), 'IO_FAILED', 'Cannot write');
  await expectFailure(started(''), 'INVALID_ARGUMENT');
});

test.each(['new', '.'])('refuses a second job, and what appears meanwhile, in "%s"', async (name) => {
  const output = join(tempFolder(), name);
  const writer = await started(output);
  await expectFailure(started(output), 'OUTPUT_EXISTS', 'Another job');
  mkdirSync(output, { recursive: true });
  writeFileSync(join(output, 'config.json'), 'theirs');
  await expectFailure(writer.finish({}), 'OUTPUT_EXISTS');
  await writer.staging.leave();
  expect(readdirSync(output)).toEqual(['config.json']);
  expect(readFileSync(join(output, 'config.json'), 'utf8')).toBe('theirs');
});

test('refuses a tensor that is written twice', async () => {
  const writer = await started(tempFolder());
  await expectFailure(writer.addShard(0, [counting('a', 'U8', [1])]), 'INVALID_ARGUMENT', 'twice');
});

test('lets one of many jobs that start together have the output', async () => {
  const parent = tempFolder();
  const results = await Promise.allSettled(Array.from({ length: 4 }, () => opened(join(parent, 'model'))));
  expect(results.filter(({ status }) => status === 'fulfilled')).toHaveLength(1);
  expect(readdirSync(parent)).toHaveLength(1);
});

test('takes over from a job on another host once that has been silent, and shuts it out', async () => {
  const parent = tempFolder();
  const output = join(parent, 'model');
  const first = await started(output);
  const [name] = readdirSync(parent);
  const elsewhere = join(parent, name.replace(/\w+-\d+-(\w+)$/, 'otherhost-1-$1'));
  renameSync(join(parent, name), elsewhere);
  await expectFailure(started(output), 'OUTPUT_EXISTS', 'Another job', '60 seconds');
  const past = new Date(Date.now() - 61_000);
  utimesSync(elsewhere, past, past);
  await (await started(output)).finish({});
  await expectFailure(first.addShard(0, [counting('b', 'U8', [1])]), 'IO_FAILED', output);
  expect(readdirSync(parent)).toEqual(['model']);
});

test('shows that it is alive while it works', async () => {
  vi.useFakeTimers({ toFake: ['setInterval', 'Date'] });
  onTestFinished(() => void vi.useRealTimers());
  const output = join(tempFolder(), 'model');
  const { staging } = await started(output);
  vi.setSystemTime(Date.now() + 100_000);
  vi.advanceTimersByTime(5000);
  await expect.poll(() => Date.now() - statSync(staging.pathOf('.')).mtimeMs).toBeLessThan(30_000);
  await expectFailure(started(output), 'OUTPUT_EXISTS', 'Another job');
});
