// What is sent to the device and asked of it. Only the interpreter can tell.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, vi } from 'vitest';
import { readTrace } from '../../bench/cuda-trace.js';
import { inspect, matmul, quantizeTensor } from '../../ts/index.js';
import { addon } from '../../ts/native/addon.js';
import { withEngine } from '../../ts/native/engine.js';
import { dampedFactor } from '../../ts/quantizers/cholesky.js';
import { INTERPRETED, runOperations, scope, slot, upload } from '../support/engines.js';
import { collect, load, quantizeTiny, tinyModel } from '../support/models.js';
import { correlated, gaussian, relativeError } from '../support/numbers.js';
import { writeLayout } from '../support/saved-layouts.js';
import { tempFolder } from '../support/temp.js';

async function traceOf(work: () => Promise<unknown>) {
  const file = join(tempFolder(), 'trace');
  writeFileSync(file, '');
  vi.stubEnv('PTX_TRACE', file);
  await work().finally(() => vi.unstubAllEnvs());
  return readTrace(file);
}

const sum = (values: number[]) => values.reduce((a, b) => a + b, 0);
const named = ({ kernels }, name: string) => kernels.filter((kernel) => kernel.name.includes(name));

describe.runIf(INTERPRETED)('the counts', () => {
  it('of a decoded token are one graph of 9 kernels a layer, the sampler, and one wait for its id', async () => {
    const { output } = await quantizeTiny(tinyModel('llama', { head_dim: 16, num_hidden_layers: 3 }), {
      device: 'cpu',
    });
    const model = await load(output, { draft: false, prefixCache: false });
    const generate = () => collect(model.generate([1], { maxTokens: 4, ignoreEos: true }));
    await generate();
    const { graphs, launches, updates, uploads, downloads, waits } = await traceOf(generate);
    // The embedding and its rotation, and the head and its input.
    expect(graphs).toEqual(Array(4).fill(3 * 9 + 4));
    expect(launches).toEqual(Array(4).fill(expect.stringContaining('sampleKernel')));
    expect({ updates, downloads, waits }).toEqual({ updates: [], downloads: Array(4).fill(8), waits: 4 });
    expect(Math.max(...uploads)).toBeLessThan(200);
  });

  it.each(['trellis', 'dgq', 'rtn', 'q4_k', 'dpq', 'gbs'])(
    'of a product under %s are its packed bytes, in whole sectors, without conflicts',
    async (recipe) => {
      const [outputs, inputs] = [128, 1024];
      const quick = { extends: recipe, scales: recipe === 'trellis' ? {} : { rule: 'min-max' } } as any;
      const packed = await quantizeTensor(gaussian(outputs, inputs), quick, { device: 'cpu' });
      for (const tokens of [1, 32]) {
        const [product, ...others] = named(
          await traceOf(() => matmul(gaussian(tokens, inputs), packed)),
          'productKernel',
        );
        expect([others, product.bankConflicts, product.localBytes]).toEqual([[], 0, 0]);
        expect(product.multiplications).toBe(Math.max(8, tokens) * outputs * inputs);
        expect((32 * product.fetchedSectors - 2 * tokens * inputs) / packed.bytes).toBeLessThan(1.05);
        expect(product.widelyFetchedBytes / (32 * product.fetchedSectors)).toBeGreaterThan(0.95);
      }
    },
  );

  it('of attention are one read of the cache for 64 queries, over several blocks for one token', async () => {
    const [size, heads, context] = [64, 4, 512];
    const half = { bits: 16 };
    const [queries, keys, values, output] = [heads, 1, 1, heads].map((count, at) => slot(at, count * size));
    const attention = {
      kind: 'attention',
      queries,
      keys,
      values,
      output,
      headSize: size,
      scale: 1,
      keyFormat: half,
      valueFormat: half,
    };
    await withEngine({ threads: 1 }, async (engine) => {
      for (const rows of [1, 32]) {
        const ports = [heads, 1, 1, heads].map((count) => upload(gaussian(rows, count * size)));
        const segments = [{ rows, firstPosition: context - rows, pages: Int32Array.from(Array(16).keys()) }];
        const trace = await traceOf(async () => {
          await runOperations(engine, ports, [attention], { segments });
          await engine.run('finish', {});
        });
        const [kernel] = named(trace, 'tensorAttentionKernel');
        const tiles = Math.ceil((rows * heads) / 64);
        expect([kernel.blocks, kernel.bankConflicts]).toEqual([tiles > 1 ? tiles : 4, 0]);
        // The rest is queries, outputs and partial sums.
        expect((32 * kernel.sectorRequests) / (tiles * context * size * 4)).toBeLessThan(1.6);
        expect(kernel.tensorInstructions).toBe(Math.ceil((rows * heads) / 16) * 16 * 32);
      }
    });
  });

  it('of a load leave the weights on the device alone, but for those that stay on the CPU', async () => {
    const model = writeLayout(tempFolder(), 'mixtral');
    const taken = async (options: object) => sum((await traceOf(() => load(model, options))).allocations);
    const [all, dense, first] = [
      await taken({}),
      await taken({ cpuExperts: true }),
      await taken({ cpuLayers: 1 }),
    ];
    expect(all).toBeGreaterThanOrEqual((await inspect(model)).residentBytes / 2);
    expect([dense < 0.6 * all, first < 0.7 * all]).toEqual([true, true]);
  });

  it("of the host's memory fall by the weights", async () => {
    // The interpreter's device is in this process too.
    const resident = () => 4096 * Number(readFileSync('/proc/self/statm', 'utf8').split(' ')[1]);
    const size = 2 ** 26;
    const memory = scope.bytes(size);
    memory.write(new Uint8Array(size).fill(1));
    const weights = { format: 'float', rows: 4096, columns: 4096, handle: memory.handle, offset: 0 };
    await withEngine({ threads: 1 }, async (engine) => {
      const operations: any = [
        { kind: 'linear', input: slot(0, 4096), projections: [{ weights, output: slot(1, 4096) }] },
      ];
      const plan = scope.adopt(
        addon().createPlan({ slotWidths: Int32Array.of(4096, 4096), ports: 2, operations }).handle,
      );
      const before = resident();
      await engine.run('uploadPlan', { plan });
      await engine.run('finish', {});
      expect(resident() - before).toBeLessThan(size / 4);
      expect(memory.read(new Uint8Array(size)).indexOf(0)).toBe(-1);
    });
  });

  it('of a Hessian and its factor fetch only diagonals and flags', async () => {
    const size = 150;
    const { downloads } = await withEngine({ threads: 1 }, (engine) =>
      traceOf(async () => {
        const output = scope.matrix(size, size);
        for (const x of [1, 2].map((seed) => upload(correlated(100, size, seed))))
          await engine.run('multiply', {
            left: x,
            right: x,
            output,
            transposeLeft: true,
            accumulate: true,
            lowerOnly: true,
          });
        await engine.run('mirrorLower', { matrix: output });
        await dampedFactor(engine, scope, output, {
          channels: Int32Array.from(Array(size).keys()),
          damping: 0.01,
        });
      }),
    );
    expect(downloads).toEqual([4 * size, 4, 4]);
  });

  it.each(['gptq', 'trellis'])('of the sweep of %s fetch nothing between its spans', async (recipe) => {
    const { lines } = await traceOf(() =>
      quantizeTensor(gaussian(3, 288), recipe, { activations: correlated(40, 288) }),
    );
    const rounding = lines.flatMap((line, at) =>
      /^launch.*(roundToGrid|searchTrellis)Kernel/.test(line) ? [at] : [],
    );
    expect(rounding.length).toBeGreaterThan(2);
    expect(lines.slice(rounding[0], rounding.at(-1)).filter((line) => line.startsWith('download'))).toEqual(
      [],
    );
  });

  it('of Zipper send only the high channels, and start the INT4 product before the CPU waits for them', async () => {
    const w = gaussian(40, 200);
    // Only these channels reach past the dense part's range.
    const HIGH = [3, 77, 150];
    w.data.forEach((_, at) => (w.data[at] = HIGH.includes(at % 200) ? 30 : Math.tanh(w.data[at])));
    const recipe: any = {
      extends: 'zipper',
      transforms: { smoothing: 'none', hadamard: false },
      activations: { scale: 'per-token' },
      rounding: { method: 'nearest' },
    };
    const [x, packed] = [gaussian(20, 200, 2), await quantizeTensor(w, recipe, { device: 'cpu' })];
    let actual;
    const { lines, downloads } = await traceOf(async () => (actual = await matmul(x, packed)));
    expect(downloads[0]).toBe(20 * HIGH.length * 4);
    const place = (pattern: RegExp) => lines.findIndex((line) => pattern.test(line));
    const order = [/^download/, /^launch.*productKernel.*Nibbles/, /^await event/].map(place);
    expect(order[0] > 0 && order[0] < order[1] && order[1] < order[2], lines.join('\n')).toBe(true);
    expect(relativeError(actual.data, (await matmul(x, packed, { device: 'cpu' })).data)).toBe(0);
  });
});
