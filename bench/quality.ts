// The standard evaluation of recipes on GPT-2. Usage: npm run bench:quality -- TEST_FILE CALIBRATION_FILE [RECIPE...]
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { megabytes, table } from '../dist/cli/reports.js';
import { evaluate, quantize } from '../dist/index.js';
import { PRESETS } from '../dist/pipeline/presets.js';

const MODEL = 'openai-community/gpt2';
const [text, calibration, ...named] = process.argv.slice(2);
if (text === undefined || calibration === undefined) {
  console.error('Expected a test file and a calibration file, then any recipes.');
  process.exit(1);
}

const rows = [
  [
    'recipe',
    'file',
    'block bits',
    'perplexity',
    'over float',
    'KL divergence',
    'top-1 agreement',
    'seconds to quantize',
  ],
];
for (const recipe of named.length > 0 ? named : PRESETS.keys()) {
  const folder = await mkdtemp(join(tmpdir(), 'lowbit-'));
  try {
    const start = performance.now();
    const made = await quantize({ model: MODEL, output: folder, recipe, calibration });
    const seconds = (performance.now() - start) / 1000;
    const quality = await evaluate({ model: folder, reference: MODEL, text, context: 1024, windows: 32 });
    rows.push([
      recipe,
      megabytes(made.bytes),
      made.blockBitsPerWeight.toFixed(2),
      quality.perplexity!.toFixed(2),
      `${(100 * (quality.perplexity! / quality.referencePerplexity! - 1)).toFixed(1)}%`,
      quality.klDivergence!.toFixed(4),
      `${(100 * quality.top1Agreement!).toFixed(1)}%`,
      seconds.toFixed(0),
    ]);
    console.error(rows.at(-1)!.join('  '));
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}
console.log(table(rows));
