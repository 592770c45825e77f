// What only a device has: copies, streams, its own memory, and kernels that depend on sizes.
import { spawnSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, describe, expect, it, vi } from 'vitest';
import { timeKernels } from '../../ts/eval/benchmark.js';
import { KERNEL_FORMATS } from '../../ts/eval/kernel-cases.js';
import { doctor, inspect, matmul, quantizeTensor } from '../../ts/index.js';
import { Engine } from '../../ts/native/engine.js';
import { INTERPRETED, runOperations, scope, slot, upload } from '../support/engines.js';
import { expectFailure } from '../support/failure.js';
import { collect, load, quantizeTiny, tinyModel } from '../support/models.js';
import { correlated, gaussian, largestGap, relativeError, transposed } from '../support/numbers.js';
import { tempFolder } from '../support/temp.js';
import { ADDONS } from './places.js';

const [cpu, gpu] = (['cpu', 'cuda'] as const).map((device) => new Engine({ threads: 1, device }));
afterAll(() => Promise.all([cpu.close(), gpu.close()]));

/** The calls that the interpreter saw during `work`. */
async function traceOf(work: () => Promise<unknown>) {
  const file = join(tempFolder(), 'trace');
  writeFileSync(file, '');
  vi.stubEnv('PTX_TRACE', file);
  await work().finally(() => vi.unstubAllEnvs());
  const lines = readFileSync(file, 'utf8').trim().split('\n');
  const sizes = (kind: string) =>
    lines.filter((line) => line.startsWith(kind)).map((line) => Number(line.split(' ')[1]));
  return { lines, uploads: sizes('upload'), downloads: sizes('download') };
}

const sum = (values: number[]) => values.reduce((a, b) => a + b, 0);
const onBoth = (run) => Promise.all(['cuda', 'cpu'].map((device) => run({ device })));

describe('the choice of a device', () => {
  it('is the GPU where one works', async () => {
    expect(await doctor()).toMatchObject({
      device: 'cuda',
      cuda: { available: true, architecture: expect.stringMatching(/^sm_\d+$/) },
    });
    expect((await doctor({ device: 'cpu' })).device).toBe('cpu');
  });

  it('is the CPU where the released addon finds none, and says why', () => {
    const env = { ...process.env, LOWBIT_PREBUILD: ADDONS.released, CUDA_VISIBLE_DEVICES: '' };
    const cli = join(import.meta.dirname, '../../dist/cli/main.js');
    const lowbit = (...args: string[]) =>
      spawnSync(process.execPath, [cli, ...args], { env, encoding: 'utf8' });
    const { device, cuda } = JSON.parse(lowbit('doctor', '--json').stdout);
    expect([device, cuda.reason]).toEqual(['cpu', expect.stringMatching(/NVIDIA driver|no GPU/)]);
    const generate = ['generate', tinyModel('gpt2'), '--prompt', 'a', '--max-tokens', '2'];
    expect(lowbit(...generate).status).toBe(0);
    expect(lowbit(...generate, '--device', 'cuda')).toMatchObject({
      status: 1,
      stderr: expect.stringContaining(cuda.reason),
    });
  });
});

describe('device memory', () => {
  const copy = { kind: 'copy', input: slot(0, 4), output: slot(1, 4), accumulate: true };

  it('runs out with an error that leaves the device usable', async () => {
    const huge = scope.bytes((await doctor()).cuda.memoryBytes! + 1, { sparse: true });
    const small = upload(gaussian(2, 4));
    const far = huge.range(huge.size - 33, 32).asMatrix(2, 4);
    await expectFailure(runOperations(gpu, [far, small], [copy]), 'OUT_OF_MEMORY', 'device memory');
    await runOperations(gpu, [small, small], [copy]);
    expect(small.read()).toEqual(gaussian(2, 4).data.map((value) => 2 * value));
  });

  it('follows what JavaScript and the CPU write, and the reverse', async () => {
    const all = scope.matrix(3, 8);
    const [from, to] = [all.rowRange(2, 1).columnRange(0, 4), all.rowRange(0, 1).columnRange(4, 4)];
    from.write(Float32Array.of(1, 2, 3, 4));
    await runOperations(gpu, [from, to], [copy]);
    all.rowRange(1, 1).write(new Float32Array(8).fill(9));
    await runOperations(gpu, [from, to], [copy]);
    await gpu.run('combine', { a: 10, x: from, output: from });
    await runOperations(gpu, [from, to], [copy]);
    await runOperations(cpu, [from, to], [copy]);
    await runOperations(gpu, [from, to], [copy]);
    expect([...all.read()]).toEqual([
      0,
      0,
      0,
      0,
      32,
      64,
      96,
      128,
      ...Array(8).fill(9),
      10,
      20,
      30,
      40,
      0,
      0,
      0,
      0,
    ]);
  });
});

describe('against the CPU', () => {
  it.each([
    ['INT8 over several tiles and stages', 'dgq', 131, 141, 700],
    ['INT4 over several tiles and stages', 'gbs', 131, 141, 700],
    ['INT8 over two slabs', 'default', 17, 16_400, 8],
  ])('the tensor cores give the same bits for %s', async (_, recipe, tokens, outputs, inputs) => {
    const x = gaussian(tokens, inputs, 2);
    const packed = await quantizeTensor(gaussian(outputs, inputs), recipe, { activations: x, device: 'cpu' });
    const [actual, expected] = await onBoth((options) => matmul(x, packed, options));
    expect(largestGap(actual.data, expected.data)).toBe(0);
  });

  it.each(['default', 'pvq', 'rtn'])(
    '%s holds on a row of more spans than a block has warps',
    async (recipe) => {
      const packed = await quantizeTensor(gaussian(33, 2500), recipe, { device: 'cpu' });
      const [actual, expected] = await onBoth((options) => matmul(gaussian(3, 2500, 2), packed, options));
      expect(relativeError(actual.data, expected.data)).toBeLessThanOrEqual(recipe === 'rtn' ? 2e-6 : 0);
    },
  );

  it('the search finds the same pulses, with and without feedback', async ({ skip }) => {
    skip(cpu.instructionSet === 'scalar', 'the scalar kernel does not fuse its products');
    const lower = correlated(24, 24).data.map((value, at) =>
      at % 25 === 0 ? 2 : at % 24 < at / 24 ? value / 4 : 0,
    );
    for (const factor of [undefined, upload({ data: lower, shape: [24, 24] })]) {
      const found: Float32Array[] = [];
      for (const engine of [gpu, cpu]) {
        const [pulses, rounded, gains] = [24, 24, 1].map((rows) => scope.matrix(rows, 70));
        const targets = upload(transposed(gaussian(70, 24)));
        await engine.run('roundToPyramids', { targets, factor, count: 40, cap: 5, pulses, rounded, gains });
        found.push(rounded.read());
      }
      expect(found[0]).toEqual(found[1]);
    }
  });
});

it('the benchmark measures the device, and its limits', async () => {
  const sizes = { side: 64, tokens: [1, 20], bytes: 2 ** 14, spinTasks: 1 };
  const { device, limits, rows } = await timeKernels(gpu, KERNEL_FORMATS.slice(0, 1), sizes, 1, () => {});
  expect([device, ...rows.map(({ isa, m }) => `${isa} ${m}`)]).toEqual(['cuda', 'cuda 1', 'cuda 20']);
  expect(
    [...Object.values(limits), ...rows.map((row) => row.fractionOfLimit)].every(
      (value) => value > 0 && value < Infinity,
    ),
  ).toBe(true);
});

describe('the calls to the device', () => {
  const traced = (name: string, test) =>
    it(name, async ({ skip }) => {
      skip(!INTERPRETED, 'only the interpreter keeps a trace');
      await test();
    });

  traced('for a token are a few indices up and its logits down', async () => {
    const { output } = await quantizeTiny(tinyModel('llama'), { device: 'cpu' });
    let model;
    const loading = await traceOf(async () => (model = await load(output)));
    expect(sum(loading.uploads)).toBeGreaterThanOrEqual((await inspect(output)).residentBytes / 2);
    await collect(model.generate([1], { maxTokens: 1 }));
    const { uploads, downloads } = await traceOf(() =>
      collect(model.generate([1, 2], { maxTokens: 3, ignoreEos: true })),
    );
    expect(Math.max(...uploads)).toBeLessThan(200);
    expect(downloads).toEqual(Array(3).fill(263 * 4));
  });

  traced('for a Hessian fetch it only once it is read', async () => {
    const output = scope.matrix(9, 9);
    const { downloads } = await traceOf(async () => {
      for (const x of [1, 2, 3].map((seed) => upload(gaussian(300, 9, seed))))
        await gpu.run('multiply', { left: x, right: x, output, transposeLeft: true, accumulate: true });
      output.read();
    });
    expect(downloads).toEqual([9 * 9 * 4]);
  });

  traced(
    'for Zipper send only the high channels, and start the INT4 product before the CPU waits for them',
    async () => {
      const w = gaussian(40, 200);
      // Only these channels reach past the dense part's range.
      const HIGH = [3, 77, 150];
      w.data.forEach((_, at) => (w.data[at] = HIGH.includes(at % 200) ? 30 : Math.tanh(w.data[at])));
      const recipe: any = {
        extends: 'zipper',
        transforms: { smoothing: 'none' },
        activations: { scale: 'per-token' },
        rounding: { method: 'nearest' },
      };
      const [x, packed] = [gaussian(20, 200, 2), await quantizeTensor(w, recipe, { device: 'cpu' })];
      let actual;
      const { lines, downloads } = await traceOf(async () => (actual = await matmul(x, packed)));
      expect(downloads[0]).toBe(20 * HIGH.length * 4);
      const place = (pattern: RegExp) => lines.findIndex((line) => pattern.test(line));
      const order = [/^download/, /tensorKernel.*integer_subbyteILi4/, /^await event/].map(place);
      expect(order[0] > 0 && order[0] < order[1] && order[1] < order[2], lines.join('\n')).toBe(true);
      expect(relativeError(actual.data, (await matmul(x, packed, { device: 'cpu' })).data)).toBe(0);
    },
  );
});
