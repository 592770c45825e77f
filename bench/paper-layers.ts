// The error of single layers at W4A4, in lowbit and in an independent float simulation of each paper.
// Usage: npm run bench:paper-layers -- MODEL TEST_FILE CALIBRATION_FILE INDEX...
// MODEL is a Llama whose widths are powers of two, and each INDEX one of its decoder layers.
import { execFileSync } from 'node:child_process';
import { mkdirSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { table } from '../dist/cli/reports.js';
import { matmul, quantizeTensor, type Tensor } from '../dist/index.js';
import { digestOf } from '../dist/io/journal.js';
import { AS_PUBLISHED } from './ablations.js';
import { made, PEERS, torchPython } from './setup.js';

const [model, test, calibration, ...indices] = process.argv.slice(2);
if (!model || !test || !calibration || indices.length === 0) {
  console.error('Expected a model, a test file, a calibration file, and the indices of some decoder layers.');
  process.exit(1);
}

const key = digestOf(process.argv.slice(3).join()).slice(0, 8);
const folder = await made(join('paper-layers', `${basename(model)}-${key}`), (output) => {
  mkdirSync(output);
  const script = [join(PEERS, 'paper_layers.py'), model, calibration, test, output, ...indices];
  execFileSync(torchPython(), script, { stdio: ['ignore', 2, 2] });
});

function read(name: string, columns: number): Tensor {
  const data = new Float32Array(new Uint8Array(readFileSync(join(folder, name))).buffer);
  return { data, shape: [data.length / columns, columns] };
}

/** The mean over the tokens of each one's relative squared error. */
function errorOf({ data: found }: Tensor, { data: expected, shape: [tokens, width] }: Tensor): number {
  let sum = 0;
  for (let first = 0; first < expected.length; first += width!) {
    let [error, size] = [0, 0];
    for (let at = first; at < first + width!; at++) {
      error += (found[at]! - expected[at]!) ** 2;
      size += expected[at]! ** 2;
    }
    sum += error / size;
  }
  return sum / tokens!;
}

const papers = Object.entries(AS_PUBLISHED);
const rows = [['layer', ...papers.flatMap(([name]) => [`${name}: simulated`, 'lowbit', 'its preset'])]];
const simulated: Record<string, Record<string, number>> = JSON.parse(
  readFileSync(join(folder, 'errors.json'), 'utf8'),
);
for (const [layer, { width, ...errors }] of Object.entries(simulated)) {
  const [weights, activations, inputs] = ['weights', 'calibration', 'inputs'].map((part) =>
    read(`${layer}.${part}`, width!),
  ) as [Tensor, Tensor, Tensor];
  const expected = read(`${layer}.outputs`, weights.shape[0]!);
  const cells: number[] = [];
  for (const [name, published] of papers) {
    cells.push(errors[name]!);
    for (const recipe of [published, name]) {
      const packed = await quantizeTensor(weights, recipe, { activations });
      cells.push(errorOf(await matmul(inputs, packed), expected));
      packed.dispose();
    }
  }
  rows.push([layer, ...cells.map((error) => `${(100 * error).toFixed(2)}%`)]);
}
console.log(table(rows));
execFileSync(torchPython(), ['-B', join(PEERS, 'activation_grids.py'), folder], { stdio: 'inherit' });
