// Accuracy of a classifier under `default` and under the papers' recipes.
// Usage: npm run bench:classifiers -- MODEL TEST CALIBRATION [ROW...]
// TEST and CALIBRATION are folders of images, or else a file of labelled texts and one of text.
// Models and figures are kept under .cache/bench/vision, so a run goes on where it stopped.
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { table } from '../dist/cli/reports.js';
import { megabytes, percent } from '../dist/common/display.js';
import { type ClassEvaluation, evaluate, finetune, inspect, quantize, type Recipe } from '../dist/index.js';
import { digestOf } from '../dist/io/journal.js';
import { AS_PUBLISHED, FP4_BY_MIN_MAX, FP4_UNSHIFTED } from './ablations.js';
import { made } from './setup.js';

/** The optimal-scale paper's table: symmetric grids, and one static scale for each layer's input. */
function scaled(bits: 4 | 8, rule: 'min-max' | 'optimal', correction: 'none' | 'layer' | 'channel'): Recipe {
  return {
    extends: 'optimal-scale',
    weights: { bits, groupSize: 'row', symmetric: true },
    scales: { rule },
    activations: { bits, rule },
    afterwards: { correction },
  };
}

const ROWS: Record<string, { recipe: string | Recipe; bits?: number; steps?: number }> = {
  default: { recipe: 'default' },
  'default-4': { recipe: 'default', bits: 4 },
  ...Object.fromEntries(
    ([8, 4] as const).flatMap((bits) => [
      [`min-max-${bits}`, { recipe: scaled(bits, 'min-max', 'none') }],
      [`optimal-${bits}`, { recipe: scaled(bits, 'optimal', 'none') }],
      [`optimal-layer-${bits}`, { recipe: scaled(bits, 'optimal', 'layer') }],
      [`optimal-channel-${bits}`, { recipe: scaled(bits, 'optimal', 'channel') }],
    ]),
  ),
  'fp4-min-max': { recipe: FP4_BY_MIN_MAX },
  'fp4-search': { recipe: FP4_UNSHIFTED },
  'fp4-published': { recipe: AS_PUBLISHED.fp4 },
  fp4: { recipe: 'fp4' },
  statqat: { recipe: 'statqat' },
  'statqat-trained': { recipe: 'statqat', steps: 100 },
};

const [model, test, calibration, ...names] = process.argv.slice(2);
if (!model || !test || !calibration || names.some((name) => !ROWS[name])) {
  console.error(
    `Expected a model, data to test on, data to calibrate on, and any of ${Object.keys(ROWS).join(', ')}.`,
  );
  process.exit(1);
}
const data = statSync(test).isDirectory() ? { images: test } : { labels: test };
const home = join('vision', basename(model), digestOf(calibration).slice(0, 8));

async function scored(name: string, source: string): Promise<ClassEvaluation> {
  const path = await made(join(home, `${name}-${digestOf(test!).slice(0, 8)}.json`), async (output) =>
    writeFileSync(output, JSON.stringify(await evaluate({ model: source, ...data }))),
  );
  return JSON.parse(readFileSync(path, 'utf8'));
}

const rows = [[basename(model), 'file', 'accuracy', 'standard error', 'changed answers']];
const floats = await scored('float', model);
for (const name of ['float', ...(names.length > 0 ? names : Object.keys(ROWS))]) {
  const { steps, ...wishes } = ROWS[name] ?? {};
  const make = (output: string): Promise<unknown> =>
    steps
      ? finetune({ model, output, images: calibration, steps, ...wishes })
      : quantize({ model, output, calibration, ...wishes });
  const source = name === 'float' ? model : await made(join(home, name), make);
  const { accuracy, standardError, predictions } = await scored(name, source);
  const changed = predictions.filter((own, at) => own !== floats.predictions[at]).length / predictions.length;
  rows.push([
    name,
    megabytes((await inspect(source)).bytes),
    ...[accuracy, standardError, changed].map(percent),
  ]);
}
console.log(table(rows));
