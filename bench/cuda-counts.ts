// Counts the work of the CUDA kernels on a decoder layer of Llama-3-8B's shapes, with the PTX interpreter.
// Usage: npm run bench:cuda -- [PRESET...] [--tokens N,N] [--context N] [--architecture 80|89|90]
// `npm run test:cuda` builds what it needs. These are counts, and say nothing of time.
import { execFileSync, spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { table } from '../dist/cli/reports.js';
import { sumOf } from '../dist/common/numbers.js';
import { llama } from '../dist/models/llama.js';
import { withEngine } from '../dist/native/engine.js';
import { wholeGraph } from '../dist/runtime/graph.js';
import { ownPages } from '../dist/runtime/page-pool.js';
import { type KernelCounts, readTrace, type Trace } from './cuda-trace.js';
import { generateNetwork, sourceOf } from './generated-network.js';
import { occupancyOf, type Resources, resourcesIn } from './occupancy.js';

const BUILT = join(import.meta.dirname, '../.cache/cuda-tests');
const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    tokens: { type: 'string', default: '1,16,128' },
    context: { type: 'string', default: '4096' },
    architecture: { type: 'string', default: '90' },
  },
});

// The loader finds the interpreter only by a variable that is set before the process starts.
if (process.env.LD_LIBRARY_PATH !== BUILT) {
  const own = {
    LD_LIBRARY_PATH: BUILT,
    LOWBIT_PREBUILD: join(BUILT, 'interpreted'),
    LOWBIT_CACHE: join(BUILT, 'cache'),
  };
  const env = { ...process.env, ...own, PTX_ARCHITECTURE: values.architecture };
  process.exit(
    spawnSync(process.execPath, [...process.execArgv, ...process.argv.slice(1)], { env, stdio: 'inherit' })
      .status,
  );
}

const [context, batches] = [Number(values.context), values.tokens.split(',').map(Number)];
const SHAPE = {
  hidden_size: 4096,
  intermediate_size: 14_336,
  num_attention_heads: 32,
  num_key_value_heads: 8,
};
const architecture = llama(
  sourceOf({
    model_type: 'llama',
    ...SHAPE,
    num_hidden_layers: 1,
    vocab_size: 128,
    max_position_embeddings: 2 * context,
  }),
  'llama',
);
const layers = wholeGraph(architecture).graph.layers();
/** In the order of the layer's launches. */
const PRODUCTS = { 'q, k, v': /[qkv]_proj/, o: /o_proj/, 'gate, up': /(gate|up)_proj/, down: /down_proj/ };
const resources = resourcesIn(join(BUILT, 'released/build/Release/lowbit.node'), values.architecture);
const HEADINGS = [
  'blocks',
  'fetched MB',
  'over least',
  'sectors used',
  'in 16 bytes',
  'requested',
  'conflicts',
  'mma',
  'over least',
  'other',
  'registers',
  'shared KB',
  'warps',
];

async function traceOf(work: () => Promise<unknown>): Promise<Trace> {
  const folder = mkdtempSync(join(tmpdir(), 'lowbit-trace-'));
  writeFileSync((process.env.PTX_TRACE = join(folder, 'trace')), '');
  try {
    await work();
    return readTrace(process.env.PTX_TRACE);
  } finally {
    delete process.env.PTX_TRACE;
    rmSync(folder, { recursive: true });
  }
}

function cellsOf(kernel: KernelCounts, least?: { bytes: number; multiplications: number }): string[] {
  const own: Resources = resources.get(kernel.name)!;
  const over = (count: number, minimum?: number): string =>
    minimum ? `${(count / minimum).toFixed(3)}x` : '';
  const share = (part: number, whole: number): string => `${((100 * part) / whole).toFixed(1)}%`;
  return [
    String(kernel.blocks),
    ((32 * kernel.fetchedSectors) / 1e6).toFixed(2),
    over(32 * kernel.fetchedSectors, least?.bytes),
    share(kernel.fetchedBytes, 32 * kernel.fetchedSectors),
    share(kernel.widelyFetchedBytes, kernel.fetchedBytes),
    over(32 * kernel.sectorRequests, least?.bytes),
    String(kernel.bankConflicts),
    String(kernel.tensorInstructions),
    over(kernel.multiplications, least?.multiplications),
    String(kernel.otherInstructions),
    String(own.registers),
    ((own.sharedBytes + kernel.dynamicBytes) / 1024).toFixed(0),
    String(occupancyOf(own, kernel, values.architecture)),
  ];
}

function shortName({ name }: KernelCounts): string {
  return /(\w+)Kernel/.exec(execFileSync('c++filt', [name], { encoding: 'utf8' }))![1]!;
}

for (const preset of positionals.length > 0 ? positionals : ['default']) {
  await withEngine({ device: 'cuda' }, async (engine) => {
    const { network, bytesOf } = await generateNetwork(
      engine,
      architecture,
      { extends: preset },
      context,
      'blank',
    );
    const pages = ownPages(network.cache.layout, context);
    const pass = async (count: number): Promise<void> => {
      const tokens = Array.from({ length: count }, (_, at) => at % 128);
      const { logits, done } = network.forward([
        { tokens, position: context - count, pages, outputs: count },
      ]);
      const samplers = [{ temperature: 0, topK: 0, topP: 1, minP: 0, random: 0 }];
      await Promise.all([done, engine.run('sample', { logits: logits.rowRange(0, 1), samplers })]);
    };
    for (const count of batches) {
      // The first pass takes its memory, and the second shows what repeats.
      for (let warming = 0; count === 1 && warming < 2; warming++) await pass(count);
      const trace = await traceOf(() => pass(count));
      const products = Object.entries(PRODUCTS);
      const rows = trace.kernels.slice(1, -3).map((kernel) => {
        if (/attentionKernel|attendKernel/i.test(kernel.name)) {
          const keys = context - (count - 1) / 2;
          const cached = (network.cache.pageBytes * context) / 32;
          return [
            'attention',
            ...cellsOf(kernel, { bytes: cached, multiplications: 2 * 4096 * count * keys }),
          ];
        }
        if (!kernel.name.includes('productKernel')) return [shortName(kernel), ...cellsOf(kernel)];
        const [name, pattern] = products.shift()!;
        const own = layers.filter((layer) => pattern.test(layer.name));
        const multiplications = count * sumOf(own, ({ outputs, inputs }) => outputs * inputs);
        return [name, ...cellsOf(kernel, { bytes: sumOf(own, bytesOf), multiplications })];
      });
      console.log(
        `\n${table([[`${preset}, ${count} of ${context} tokens, sm_${values.architecture}`, ...HEADINGS], ...rows])}`,
      );
      if (count > 1) continue;
      console.log(
        `With the embedding, the head and sampling: ${trace.graphs.length} graph of ${sumOf(trace.graphs, Number)} kernels, ` +
          `${trace.launches.length} other launch, ${trace.updates.length} updates, ${trace.waits} wait, ` +
          `copies of ${trace.uploads.join(' and ')} bytes up and ${trace.downloads.join(' and ')} down.`,
      );
    }
    network.release();
  });
}
