import {
  cpSync,
  existsSync,
  readdirSync,
  readFileSync,
  statSync,
  truncateSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { expect, it, onTestFinished, vi } from 'vitest';
import { loadModel } from '../../ts/index.js';
import { addon } from '../../ts/native/addon.js';
import { prune } from '../../ts/runtime/image-cache.js';
import { exported } from '../support/exports.js';
import { expectFailure } from '../support/failure.js';
import { groupedModel } from '../support/foreign.js';
import { load, newOutput, quantizeTiny, tinyModel } from '../support/models.js';
import { tempFolder } from '../support/temp.js';
import { TINY_PROMPT } from '../support/tiny-models.js';

const imagesIn = (folder: string) =>
  readdirSync(folder).flatMap((name) => (name.endsWith('.image') ? [join(folder, name)] : []));
const saved = async (recipe: unknown, name = 'llama') =>
  (await quantizeTiny(tinyModel(name), { recipe, samples: 1 })).output;

/** The logits, and whether any weights were repacked for them. */
async function run(model: string, imageCache: string | false) {
  const submit = vi.spyOn(addon(), 'submit');
  const logits = await (await load(model, { imageCache, threads: 1 })).logits(TINY_PROMPT);
  const repacked = submit.mock.calls.some(([, job]) => /^load(Weights|Ggml|Block)/.test(job));
  submit.mockRestore();
  return { logits, repacked };
}

it.each<[string, () => Promise<string>]>([
  ['default', () => saved('default')],
  ['bit-split weights', () => saved('zipper', 'gpt2')],
  ['static scales and smoothing', () => saved('dgq')],
  ['GGUF', async () => (await exported(tinyModel('llama-f16'), 'gguf')).output],
  ['GPTQ', async () => groupedModel({ method: 'gptq', bits: 4, groupSize: 32, shuffled: true }).folder],
])('a second load of %s maps what the first repacked', async (_, make) => {
  const [model, cache] = [await make(), newOutput()];
  const { logits } = await run(model, false);
  expect([await run(model, cache), await run(model, cache)]).toEqual([
    { logits, repacked: true },
    { logits, repacked: false },
  ]);
  if (process.platform === 'linux')
    expect(readFileSync('/proc/self/maps', 'utf8')).toContain(imagesIn(cache)[0]);
});

it('goes by content and instruction set', async () => {
  const [model, copy, cache] = [await saved('rtn'), newOutput(), tempFolder()];
  const { logits } = await run(model, cache);
  cpSync(model, copy, { recursive: true });
  expect(await run(copy, cache)).toEqual({ logits, repacked: false });

  const edit = (tensors) => tensors.get('lm_head.weight').data.reverse();
  cpSync((await quantizeTiny(tinyModel('llama', {}, { edit }), { recipe: 'rtn' })).output, model, {
    recursive: true,
  });
  expect(await run(model, cache)).toEqual(await run(model, false));

  onTestFinished(() => void vi.unstubAllEnvs());
  vi.stubEnv('LOWBIT_ISA', 'scalar');
  expect((await run(copy, cache)).repacked).toBe(addon().instructionSets().length > 1);
});

it('rebuilds an image that is damaged, and does not hide damage to the model', async () => {
  const [model, cache] = [await saved('rtn'), tempFolder()];
  // The model is gone before its image is damaged in place.
  const logitsNow = async () => {
    const own = await loadModel(model, { imageCache: cache });
    return own.logits(TINY_PROMPT).finally(() => own.dispose());
  };
  const logits = await logitsNow();
  const [image] = imagesIn(cache);
  const whole = readFileSync(image);
  const flipped = (bytes: Buffer, at: number) => Buffer.from(bytes).fill(bytes[at] ^ 1, at, at + 1);
  const digest = join(
    cache,
    readdirSync(cache).find((name) => name.endsWith('.digest'))!,
  );
  for (const damage of [
    () => writeFileSync(image, flipped(whole, 1234)),
    () => truncateSync(image, 100),
    () => writeFileSync(digest, 'f'.repeat(64)),
  ]) {
    damage();
    expect(await logitsNow()).toEqual(logits);
    expect(readFileSync(image).equals(whole)).toBe(true);
  }
  const shard = join(
    model,
    readdirSync(model).find((name) => name.endsWith('.safetensors'))!,
  );
  writeFileSync(shard, flipped(readFileSync(shard), statSync(shard).size - 1));
  await expectFailure(loadModel(model, { imageCache: cache }), 'INVALID_CHECKPOINT', 'checksum');
});

it('loads where the cache cannot be written, and leaves small and float models out by default', async () => {
  const [model, blocked, cache] = [await saved('rtn'), newOutput(), newOutput()];
  writeFileSync(blocked, '');
  expect(await run(model, join(blocked, 'cache'))).toEqual(await run(model, false));
  onTestFinished(() => void vi.unstubAllEnvs());
  vi.stubEnv('LOWBIT_CACHE', cache);
  await Promise.all([load(model), load(tinyModel('llama'), { imageCache: cache })]);
  expect(existsSync(cache)).toBe(false);
  await expectFailure(loadModel(model, { imageCache: true as any }), 'INVALID_ARGUMENT', 'imageCache');
});

it('makes room by removing its own files that have gone unused for longest', async () => {
  const folder = tempFolder();
  const partial = '.image.01234567-89ab-cdef-0123-456789abcdef.partial';
  const hoursOld = {
    [`${'a'.repeat(64)}.image`]: 1,
    [`${'b'.repeat(64)}.image`]: 3,
    [`${'c'.repeat(64)}${partial}`]: 2,
    [`${'d'.repeat(64)}${partial}`]: 30,
    'notes.txt': 99,
  };
  for (const [name, hours] of Object.entries(hoursOld)) {
    writeFileSync(join(folder, name), Buffer.alloc(2 ** 17));
    utimesSync(join(folder, name), 0, Date.now() / 1000 - 3600 * hours);
  }
  await prune(folder, 2 ** 17, 3 * 2 ** 17);
  expect(readdirSync(folder).map((name) => name[0])).toEqual(['a', 'c', 'n']);
});
