// The standard evaluation of presets, recipe files or ablations.
// Usage: npm run bench:quality -- TEST_FILE CALIBRATION_FILE [NAME...] [--model MODEL] [--samples N] [--windows N]
//                                 [--search-tokens N] [--choices FILE] [--limit N]
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { table } from '../dist/cli/reports.js';
import { megabytes, percent } from '../dist/common/display.js';
import { markAnswers } from '../dist/eval/choices.js';
import { evaluateDecoders, loadEvaluationText } from '../dist/eval/text.js';
import { evaluate, quantize, type QuantizeResult, type Recipe } from '../dist/index.js';
import { openModel } from '../dist/models/open.js';
import { PRESETS } from '../dist/recipes/presets.js';
import { ablationsFor } from './ablations.js';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    model: { type: 'string', default: 'openai-community/gpt2' },
    samples: { type: 'string', default: '64' },
    windows: { type: 'string', default: '32' },
    'search-tokens': { type: 'string', default: '512' },
    choices: { type: 'string' },
    limit: { type: 'string', default: '1000' },
  },
});
const { model } = values;
const [text, calibration, ...named] = positionals;
if (text === undefined || calibration === undefined) {
  console.error('Expected a test file and a calibration file, then any recipes.');
  process.exit(1);
}

const reference = await openModel(model);
const ablations = ablationsFor(reference.architecture.width, Number(values['search-tokens']));
const recipes = (named.length > 0 ? named : [...PRESETS.keys()]).flatMap((name) =>
  Object.entries<Recipe | string>(ablations[name] ?? { [name]: name }),
);

/** Answers are chosen by their likelihood for each character. */
async function accuracies(outputs: readonly string[], choices: string): Promise<string> {
  const limit = Number(values.limit);
  const rows = [['recipe', 'accuracy', 'standard error', 'changed answers']];
  const floats = (await evaluate({ model, choices, limit })).answers;
  for (const [index, output] of [model, ...outputs].entries()) {
    const answers = index === 0 ? floats : (await evaluate({ model: output, choices, limit })).answers;
    const marks = markAnswers(answers, floats);
    const shares = [marks.normalizedAccuracy, marks.normalizedStandardError, marks.changedNormalizedAnswers!];
    rows.push([recipes[index - 1]?.[0] ?? 'float', ...shares.map(percent)]);
  }
  return table(rows);
}

const folder = await mkdtemp(join(tmpdir(), 'lowbit-'));
try {
  const made: (QuantizeResult & { seconds: number })[] = [];
  for (const [index, [name, recipe]] of recipes.entries()) {
    console.error(`Quantizing: ${name}`);
    const start = performance.now();
    const output = join(folder, String(index));
    const result = await quantize({ model, output, recipe, calibration, samples: Number(values.samples) });
    made.push({ ...result, seconds: (performance.now() - start) / 1000 });
  }
  const models = await Promise.all(made.map(({ output }) => openModel(output)));
  const options = { context: 1024, windows: Number(values.windows) };
  const qualities = await evaluateDecoders(
    models,
    reference,
    await loadEvaluationText({ ...options, text }),
    options,
  );
  const rows = qualities.map((quality, index) => [
    recipes[index]![0],
    megabytes(made[index]!.bytes),
    made[index]!.blockBitsPerWeight.toFixed(3),
    quality.perplexity!.toFixed(2),
    `${(100 * (quality.perplexity! / quality.referencePerplexity! - 1)).toFixed(1)}%`,
    quality.klDivergence!.toFixed(4),
    `${(100 * quality.top1Agreement!).toFixed(1)}%`,
    made[index]!.seconds.toFixed(0),
  ]);
  const heads = [
    'recipe',
    'file',
    'decoder layer bits',
    'perplexity',
    'over float',
    'KL divergence',
    'top-1 agreement',
    'seconds',
  ];
  console.log(`The float model's perplexity is ${qualities[0]!.referencePerplexity!.toFixed(2)}.`);
  console.log(table([heads, ...rows]));
  const outputs = made.map(({ output }) => output);
  if (values.choices) console.log(await accuracies(outputs, values.choices));
} finally {
  await rm(folder, { recursive: true, force: true });
}
