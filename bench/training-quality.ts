// StatQAT's three quantizers on distilgpt2 after equal steps, beside a float model that was trained as long.
// Usage: npm run bench:training -- TEST_FILE TRAINING_FILE
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { table } from '../dist/cli/reports.js';
import { evaluate, finetune, quantize, type Recipe } from '../dist/index.js';
import { TRAINED_RULES } from '../dist/train/moving-grid.js';

const model = 'distilbert/distilgpt2';
const STEPS = 20;
const [test, text] = process.argv.slice(2);
if (test === undefined || text === undefined) {
  console.error('Expected a test file and a training file.');
  process.exit(1);
}

/** The perplexity in the standard evaluation. */
async function perplexityOf(recipe: Recipe, trained: boolean): Promise<string> {
  const folder = await mkdtemp(join(tmpdir(), 'lowbit-'));
  try {
    const job = { model, output: join(folder, 'model'), recipe: { extends: 'statqat', ...recipe } };
    const { output } = await (trained ? finetune({ ...job, text: text!, steps: STEPS }) : quantize(job));
    const perplexity = (
      await evaluate({ model: output, text: test!, context: 1024, windows: 32 })
    ).perplexity!.toFixed(2);
    console.error(`${JSON.stringify(recipe)}, ${trained ? 'trained' : 'untrained'}: ${perplexity}`);
    return perplexity;
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}

const rows = [['grid', 'scale for each', 'steps', ...TRAINED_RULES]];
for (const trained of [false, true]) {
  const steps = String(trained ? STEPS : 0);
  rows.push(['float', '', steps, '', '', await perplexityOf({ weights: { format: 'float' } }, trained)]);
  for (const format of trained ? (['levels', 'minifloat'] as const) : (['levels'] as const)) {
    for (const groupSize of trained ? (['row', 'tensor'] as const) : (['row'] as const)) {
      const row = [format === 'levels' ? 'INT4' : 'FP4', groupSize, steps];
      for (const rule of TRAINED_RULES)
        row.push(
          await perplexityOf({ weights: { format, groupSize, symmetric: true }, scales: { rule } }, trained),
        );
      rows.push(row);
    }
  }
}
console.log(table(rows, 2));
