// Peak memory and time of quantizing a generated FP32 Llama of TinyLlama's shape, at three depths. It needs Linux.
// Usage: npm run bench:large
import { execFileSync } from 'node:child_process';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { table } from '../dist/cli/reports.js';
import { megabytes } from '../dist/common/display.js';
import { writeLlama } from './generated-checkpoint.js';

const DEPTHS = [2, 6, 22];
const CONFIG = {
  model_type: 'llama',
  vocab_size: 32_000,
  hidden_size: 2048,
  intermediate_size: 5632,
  num_attention_heads: 32,
  num_key_value_heads: 4,
};
const TOKENIZER = {
  model: {
    type: 'BPE',
    merges: [],
    vocab: Object.fromEntries(Array.from({ length: 95 }, (_, id) => [String.fromCharCode(32 + id), id])),
  },
};

// maxRSS would include the memory of the process that this one was forked from.
const JOB = `
import { readFileSync } from 'node:fs';
const { quantize } = await import(process.argv[1]);
let estimate;
const start = performance.now();
const { bytes } = await quantize({ ...JSON.parse(process.argv[2]), onProgress: (report) => (estimate ??= report) });
const peak = parseInt(readFileSync('/proc/self/status', 'utf8').split('VmHWM:')[1]) * 1024;
console.log(JSON.stringify({ ...estimate, bytes, peak, seconds: (performance.now() - start) / 1000 }));
`;

const library = fileURLToPath(new URL('../dist/index.js', import.meta.url));
const calibration = fileURLToPath(new URL('../examples/sample.txt', import.meta.url));
const rows = [
  ['decoder layers', 'checkpoint', 'peak memory', 'its estimate', 'output', 'its estimate', 'seconds'],
];
for (const depth of DEPTHS) {
  const folder = await mkdtemp(join(tmpdir(), 'lowbit-'));
  try {
    const job = {
      model: join(folder, 'floats'),
      output: join(folder, 'packed'),
      calibration,
      samples: 2,
    };
    const size = await writeLlama(job.model, { ...CONFIG, num_hidden_layers: depth }, TOKENIZER);
    const report = execFileSync(process.execPath, [
      '--input-type=module',
      '-e',
      JOB,
      library,
      JSON.stringify(job),
    ]);
    const { peak, memoryBytes, bytes, diskBytes, seconds } = JSON.parse(String(report));
    rows.push([
      String(depth),
      ...[size, peak, memoryBytes, bytes, diskBytes].map(megabytes),
      seconds.toFixed(0),
    ]);
    console.error(rows.at(-1)!.join(', '));
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}
console.log(table(rows));
