// What a busy or a restricted host asks of a model.
import { execFileSync } from 'node:child_process';
import { getEventListeners } from 'node:events';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { loadModel, matmul, quantizeTensor } from '../../ts/index.js';
import { expectFailure } from '../support/failure.js';
import { collect, load, tinyModel } from '../support/models.js';
import { gaussian } from '../support/numbers.js';
import { tempFolder } from '../support/temp.js';
import { writeTinyEncoder } from '../support/tiny-encoders.js';

const textsOf = (call: number, count: number) =>
  Array.from({ length: count }, (_, index) => `the ${'a '.repeat((call + index) % 9)}`);

describe('concurrent calls of embed', () => {
  it('wait their turn, and each gets its own vectors', async () => {
    const model = await load(writeTinyEncoder(tempFolder(), {}), { threads: 1 });
    const alone = await model.embed(textsOf(0, 9));
    const results = await Promise.all(
      Array.from({ length: 40 }, (_, call) => model.embed(textsOf(call, 70))),
    );
    expect(results).toEqual(
      results.map((_, call) => Array.from({ length: 70 }, (_, index) => alone[(call + index) % 9])),
    );
  });

  it('count as one request each, and free their place when they are aborted', async () => {
    const model = await load(writeTinyEncoder(tempFolder(), {}), { threads: 1, maxBatch: 1, maxQueue: 1 });
    const controller = new AbortController();
    const [long, aborted] = [model.embed(textsOf(0, 200)), model.embed(textsOf(0, 200), controller)];
    await expectFailure(model.embed(['the']), 'QUEUE_FULL', '2 requests');
    controller.abort(new Error('enough'));
    await expect(aborted).rejects.toThrow('enough');
    const first = await Promise.race([long, model.embed(['the'])]);
    expect([first.length, (await long).length]).toEqual([1, 200]);
  });
});

it('puts one listener on a signal that many requests share, and aborts them all', async () => {
  const model = await load(tinyModel('llama'), { threads: 1 });
  const controller = new AbortController();
  const { signal } = controller;
  const streams = Array.from({ length: 30 }, () => model.generate([1, 2], { signal, ignoreEos: true }));
  await Promise.all(streams.map((stream) => stream.next()));
  expect(getEventListeners(signal, 'abort')).toHaveLength(1);
  controller.abort(new Error('enough'));
  for (const stream of streams) await expect(collect(stream)).rejects.toThrow('enough');
  expect(getEventListeners(signal, 'abort')).toHaveLength(0);
});

it('keeps the default cache within ulimit -v', ({ skip }) => {
  skip(process.platform !== 'linux', 'the limit is read from /proc');
  // Without the limit, 32 sequences of this context would be given a quarter of the memory.
  const folder = tinyModel('llama', { max_position_embeddings: 2 ** 24 });
  const script = `
    import { readFileSync } from 'node:fs';
    const { loadModel } = await import(process.argv[1]);
    const model = await loadModel(process.argv[2], { threads: 1 });
    const logits = await model.logits([1, 2]);
    const mapped = 1024 * /VmSize:\\s+(\\d+)/.exec(readFileSync('/proc/self/status', 'utf8'))[1];
    console.log(JSON.stringify({ ...model.stats(), mapped, values: logits.length }));
    await model.dispose();`;
  const run = (kibibytes: number | string) => {
    const command = [
      process.execPath,
      '--input-type=module',
      '-e',
      script,
      join(import.meta.dirname, '../../dist/index.js'),
      folder,
    ];
    return JSON.parse(
      execFileSync('sh', ['-c', `ulimit -v ${kibibytes}; exec "$@"`, 'sh', ...command], { encoding: 'utf8' }),
    );
  };
  const free = run('unlimited');
  const room = free.maxCacheBytes / 2;
  const limited = run(Math.floor((free.mapped - room) / 1024));
  expect(limited.values).toBe(free.values);
  expect(limited.maxCacheBytes).toBeLessThan(room);
  expect(limited.maxCacheBytes).toBeGreaterThan(room / 16);
});

describe('await using', () => {
  it('disposes of a model', async () => {
    let kept;
    {
      await using model = await loadModel(tinyModel('llama'), { threads: 1 });
      kept = model;
      expect(await model.logits([1])).toHaveLength(model.vocabularySize);
    }
    await expectFailure(kept.logits([1]), 'DISPOSED', 'disposed');
  });

  it('disposes of a packed tensor, and lets a product under way finish', async () => {
    const x = gaussian(3, 64);
    let [kept, before, during] = [] as any[];
    {
      await using packed = await quantizeTensor(gaussian(8, 64), 'rtn');
      [kept, before, during] = [packed, await matmul(x, packed), matmul(x, packed)];
    }
    expect(await during).toEqual(before);
    kept.dispose();
    await expectFailure(matmul(x, kept), 'DISPOSED', 'disposed');
    expect(() => kept.dequantize()).toThrow('disposed');
  });
});
