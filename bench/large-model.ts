// Peak memory and time of quantizing a generated FP32 Llama of TinyLlama's shape, at three depths. It needs Linux.
// Usage: npm run bench:large [-- 70b], which takes two of Llama-3-70B's layers instead, with the usual calibration.
import { execFileSync } from 'node:child_process';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { table } from '../dist/cli/reports.js';
import { megabytes } from '../dist/common/display.js';
import { LETTERS, randomText, writeLlama } from './generated-checkpoint.js';

const IS_WIDE = process.argv[2] === '70b';
const DEPTHS = IS_WIDE ? [2] : [2, 6, 22];
const CONFIG = {
  model_type: 'llama',
  vocab_size: 32_000,
  hidden_size: 2048,
  intermediate_size: 5632,
  num_attention_heads: 32,
  num_key_value_heads: 4,
  ...(IS_WIDE && {
    hidden_size: 8192,
    intermediate_size: 28_672,
    num_attention_heads: 64,
    num_key_value_heads: 8,
    vocab_size: 1024,
  }),
};

// maxRSS would include the memory of the process that this one was forked from.
const JOB = `
import { readFileSync } from 'node:fs';
const { quantize } = await import(process.argv[1]);
let estimate;
const start = performance.now();
const { bytes, warnings } = await quantize({ ...JSON.parse(process.argv[2]), onProgress: (report) => (estimate ??= report) });
for (const warning of warnings) console.error(warning);
const peak = parseInt(readFileSync('/proc/self/status', 'utf8').split('VmHWM:')[1]) * 1024;
console.log(JSON.stringify({ ...estimate, bytes, peak, taken: (performance.now() - start) / 1000 }));
`;

const library = fileURLToPath(new URL('../dist/index.js', import.meta.url));
const rows = [
  [
    'decoder layers',
    'checkpoint',
    'peak memory',
    'its estimate',
    'output',
    'its estimate',
    'seconds',
    'its estimate',
  ],
];
for (const depth of DEPTHS) {
  const folder = await mkdtemp(join(tmpdir(), 'lowbit-'));
  try {
    const job = {
      model: join(folder, 'floats'),
      output: join(folder, 'packed'),
      calibration: join(folder, 'text.txt'),
      samples: IS_WIDE ? undefined : 2,
    };
    await writeFile(job.calibration, randomText());
    const size = await writeLlama(job.model, { ...CONFIG, num_hidden_layers: depth }, LETTERS);
    const report = execFileSync(process.execPath, [
      '--input-type=module',
      '-e',
      JOB,
      library,
      JSON.stringify(job),
    ]);
    const { peak, memoryBytes, bytes, diskBytes, taken, seconds } = JSON.parse(String(report));
    rows.push([
      String(depth),
      ...[size, peak, memoryBytes, bytes, diskBytes].map(megabytes),
      ...[taken, seconds].map((own) => own?.toFixed(0) ?? ''),
    ]);
    console.error(rows.at(-1)!.join(', '));
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}
console.log(table(rows));
