// What only a device has: copies, streams, its own memory, and kernels that depend on sizes.
import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { afterAll, describe, expect, it, vi } from 'vitest';
import { timeKernels } from '../../ts/eval/benchmark.js';
import { KERNEL_FORMATS } from '../../ts/eval/kernel-cases.js';
import { doctor, matmul, quantizeTensor } from '../../ts/index.js';
import { Engine } from '../../ts/native/engine.js';
import { dampedFactor } from '../../ts/quantizers/cholesky.js';
import { runOperations, scope, slot, upload } from '../support/engines.js';
import { expectFailure } from '../support/failure.js';
import { tinyModel } from '../support/models.js';
import {
  correlated,
  gaussian,
  hessianOf,
  largestGap,
  relativeError,
  transposed,
} from '../support/numbers.js';
import { ADDONS } from './places.js';

const [cpu, gpu] = (['cpu', 'cuda'] as const).map((device) => new Engine({ threads: 1, device }));
afterAll(() => Promise.all([cpu.close(), gpu.close()]));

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
    ['INT8 where blocks each take all the columns', 'dgq', 17, 12_700, 300],
  ])('the tensor cores give the same bits for %s', async (_, recipe, tokens, outputs, inputs) => {
    const x = gaussian(tokens, inputs, 2);
    const packed = await quantizeTensor(gaussian(outputs, inputs), recipe, { activations: x, device: 'cpu' });
    const [actual, expected] = await onBoth((options) => matmul(x, packed, options));
    expect(largestGap(actual.data, expected.data)).toBe(0);
  });

  it.each(['default', 'pvq', 'rtn'])('%s holds on a row of many slices', async (recipe) => {
    const packed = await quantizeTensor(gaussian(33, 2500), recipe, { device: 'cpu' });
    const [actual, expected] = await onBoth((options) => matmul(gaussian(3, 2500, 2), packed, options));
    expect(relativeError(actual.data, expected.data)).toBeLessThanOrEqual(recipe === 'default' ? 0 : 0.004);
  });

  it('float sums have the same bits whether blocks share the columns or not', async () => {
    const packed = await quantizeTensor(gaussian(12_700, 520), 'rtn', { device: 'cpu' });
    const x = gaussian(17, 520, 2);
    const [few, many] = [
      await matmul({ data: x.data.slice(0, 520), shape: [1, 520] }, packed),
      await matmul(x, packed),
    ];
    expect(largestGap(few.data, many.data.subarray(0, 12_700))).toBe(0);
  });

  it.each<[any, any]>([
    ['transpose', (a, b) => ({ input: a.rowRange(0, 37), output: b.columnRange(0, 37) })],
    ['transpose', (a) => ({ input: a, output: a })],
    ['mirrorLower', (a) => ({ matrix: a })],
    ['clear', (a) => ({ values: a.columnRange(3, 40) })],
    ['combine', (a, b) => ({ a: 0.3, x: a, b: -2, y: b, output: a })],
    [
      'gather',
      (a, b) => ({
        input: a,
        rows: Int32Array.of(69, 0, 5),
        columns: Int32Array.of(7, 7),
        output: b.rowRange(1, 3).columnRange(0, 2),
      }),
    ],
  ])('%s gives the same bits where its operands are on the device', async (job, argumentsOf) => {
    const resultsOf = async (engine: Engine) => {
      const both = [1, 2].map((seed) => upload(gaussian(70, 70, seed)));
      const doubling = { kind: 'copy', input: slot(0, 70), output: slot(0, 70), factor: 2 };
      for (const matrix of both) await runOperations(engine, [matrix], [doubling]);
      await engine.run(job, argumentsOf(...both));
      return both.map((matrix) => matrix.read());
    };
    expect(await resultsOf(gpu)).toEqual(await resultsOf(cpu));
  });

  it("Cholesky's factor is the CPU's", async () => {
    const hessian = upload(hessianOf(correlated(200, 150)));
    const settings = { channels: Int32Array.from(Array(150).keys()).toReversed(), damping: 0.01 };
    const lowerOf = async (engine: Engine) =>
      (await dampedFactor(engine, scope, hessian, settings)).factor
        .read()
        .map((value, at) => (at % 150 > at / 150 ? 0 : value));
    expect(relativeError(await lowerOf(gpu), await lowerOf(cpu))).toBeLessThan(1e-5);
    expect([
      ...(await gpu.run('factorBlock', { block: upload({ data: [1, 0, 2, 1], shape: [2, 2] }) })),
    ]).toEqual([0]);
  });

  it.for([2, 3, 4, 5])('the search on a trellis of %d bits finds the same codes', async (bits, { skip }) => {
    skip(cpu.instructionSet === 'scalar', 'the scalar kernel does not fuse its products');
    const lower = correlated(21, 21).data.map((value, at) =>
      at % 22 === 0 ? 2 : at % 21 < at / 21 ? value / 4 : 0,
    );
    const shared = {
      bits,
      levels: scope.copyOf(
        Uint8Array.from(
          { length: bits === 5 ? 2 ** 15 : 2 ** 12 },
          (_, at) => Math.imul(at, 2654435761) >>> 25,
        ),
      ),
      scales: scope.vector(Float32Array.of(0.05, 0, 0.01, 0.1, 0.04)),
      targets: upload(gaussian(21, 5)),
    };
    const found = async (engine: Engine) => {
      const [states, starts, codes, rounded] = [1, 1, 21, 21].map((rows) => scope.matrix(rows, 5));
      const spans = [
        { starts, ahead: upload(gaussian(6, 5, 2)) },
        { factor: upload({ data: lower, shape: [21, 21] }) },
      ];
      const all: Float32Array[] = [];
      for (const span of spans) {
        await engine.run('roundToTrellis', { ...shared, ...span, states, codes, rounded });
        all.push(...[states, starts, codes, rounded].map((matrix) => matrix.read()));
      }
      return all;
    };
    expect(await found(gpu)).toEqual(await found(cpu));
  });

  it.for(['gptq', 'dgq', 'dpq', 'fp4', 'statqat', 'q4_k'])(
    'feedback on the grid of %s finds the same codes',
    async (preset, { skip, onTestFinished }) => {
      skip(cpu.instructionSet === 'scalar', 'the scalar kernel does not fuse its products');
      const { run } = Engine.prototype;
      const gaps: number[] = [];
      // Each span of a solve on the CPU goes through the device first.
      const spy = vi.spyOn(Engine.prototype, 'run').mockImplementation(async function (
        this: Engine,
        job,
        args: any,
      ) {
        if (job !== 'roundToGrid' || !args.factor) return run.call(this, job, args);
        const own = {
          codes: scope.matrix(args.weights.rows, 35),
          rounded: scope.matrix(args.weights.rows, 35),
        };
        await run.call(gpu, job, { ...args, ...own });
        const done = await run.call(this, job, args);
        gaps.push(...['codes', 'rounded'].map((name) => largestGap(own[name].read(), args[name].read())));
        return done;
      });
      onTestFinished(() => spy.mockRestore());
      const recipe: any = {
        extends: preset,
        rounding: { method: 'error-feedback' },
        scales: { rule: 'min-max' },
      };
      await quantizeTensor(gaussian(35, 256), recipe, { activations: correlated(300, 256), device: 'cpu' });
      expect(new Set(gaps)).toEqual(new Set([0]));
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
