// The speed of saved models against the first of them, in turn. Usage: npm run bench:speeds -- MODEL... [--rounds N]
import { basename } from 'node:path';
import { parseArgs } from 'node:util';
import { table } from '../dist/cli/reports.js';
import { median } from '../dist/common/numbers.js';
import { loadModel, type Model } from '../dist/index.js';
import { interleave, showSamples } from './comparison.js';
import { type Column, COLUMNS, EVERY_TOKEN, promptsOf, timeSequences } from './workload.js';

const { values, positionals: folders } = parseArgs({
  allowPositionals: true,
  options: { rounds: { type: 'string', default: '7' } },
});

async function rateOf(model: Model, column: Column): Promise<number> {
  const options = { maxTokens: column.generate + 1, ignoreEos: true };
  const rates = await timeSequences(promptsOf(column), column.generate, (prompt) =>
    model.generate(prompt, options),
  );
  return rates[column.rate];
}

const models: Model[] = [];
for (const folder of folders) models.push(await loadModel(folder, { device: 'cpu', ...EVERY_TOKEN }));
const rows = [['Tokens a second', ...folders.map((folder) => basename(folder))]];
for (const column of COLUMNS) {
  const samples = await interleave(
    Number(values.rounds),
    models.map((model) => () => rateOf(model, column)),
  );
  // Round by round, since the host's speed drifts.
  const ratioOf = (own: number[]): string =>
    median(own.map((rate, round) => rate / samples[0]![round]!)).toFixed(2);
  rows.push([column.name, ...samples.map((own) => `${showSamples(own)}, ${ratioOf(own)}x`)]);
}
await Promise.all(models.map((model) => model.dispose()));
console.log(table(rows));
