// Quality against file size: llama.cpp's files, every preset, and `size` at each of llama.cpp's sizes.
// Usage: npm run bench:sizes -- CALIBRATION_FILE TEXT_FILE... [--model MODEL] [--windows N,...] [--only KIND,...]
//                               [--skip NAME,...] [--plot FILE]
// Models and figures are kept under .cache/bench/sizes, so a run goes on where it stopped. Delete that to start anew.
import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { parseArgs } from 'node:util';
import { table } from '../dist/cli/reports.js';
import { megabytes } from '../dist/common/display.js';
import { evaluateDecoders, loadEvaluationText } from '../dist/eval/text.js';
import { type Evaluation, exportModel, inspect, quantize, type QuantizeOptions } from '../dist/index.js';
import { digestOf } from '../dist/io/journal.js';
import { openModel } from '../dist/models/open.js';
import { PRESETS } from '../dist/recipes/presets.js';
import { readText } from '../dist/io/text.js';
import { expandGguf, writeImportance, writeQuantized } from './llama-tools.js';
import { made } from './setup.js';
import { type Point, sizesPlot } from './sizes-plot.js';

const LLAMA_TYPES = ['Q4_K_M', 'IQ4_XS', 'Q3_K_M', 'Q2_K', 'IQ3_XXS', 'IQ2_XS'];
const FURTHER_SIZES = ['2bpw', '3bpw'];

interface Contender {
  kind: Point['kind'];
  name: string;
  /** What the evaluator opens. */
  folder: string;
  bytes: number;
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    model: { type: 'string', default: 'openai-community/gpt2' },
    windows: { type: 'string', default: '32' },
    only: { type: 'string', default: 'llama.cpp,size,preset' },
    skip: { type: 'string', default: '' },
    plot: { type: 'string' },
  },
});
const { model } = values;
const [calibration, ...texts] = positionals;
if (calibration === undefined || texts.length === 0) {
  console.error('Expected a calibration file, then at least one text file.');
  process.exit(1);
}
const reference = await openModel(model);
const calibrationText = await readText(calibration);
const home = join('sizes', `${basename(model)}-${digestOf(calibrationText).slice(0, 8)}`);

async function llamaFile(type: string): Promise<string> {
  const floats = await made(join(home, 'floats.gguf'), (output) =>
    exportModel({ model, output, format: 'gguf' }),
  );
  const importance = await made(join(home, 'importance.gguf'), (path) =>
    writeImportance(floats, calibrationText, path),
  );
  return made(join(home, `${type}.gguf`), (path) => writeQuantized(floats, importance, type, path));
}

async function ofLlama(type: string): Promise<Contender> {
  const file = await llamaFile(type);
  const folder = await made(join(home, `expanded-${type}`), (path) =>
    expandGguf(reference.checkpoint.folder, file, path),
  );
  return { kind: 'llama.cpp', name: type, folder, bytes: statSync(file).size };
}

async function ofLowbit(
  kind: Contender['kind'],
  name: string,
  options: Partial<QuantizeOptions>,
): Promise<Contender> {
  const folder = await made(join(home, `${kind}-${name}`), (output) =>
    quantize({ model, output, calibration, ...options }),
  );
  return { kind, name, folder, bytes: (await inspect(folder)).bytes };
}

async function* contenders(kinds: readonly string[]): AsyncGenerator<Contender> {
  const wanted = (names: Iterable<string>): string[] =>
    [...names].filter((name) => !values.skip.split(',').includes(name));
  for (const type of wanted(LLAMA_TYPES)) {
    if (kinds.includes('llama.cpp')) yield await ofLlama(type);
    if (!kinds.includes('size')) continue;
    // A GGUF file holds its tokenizer, and our folders do not count theirs.
    const tokenizer = statSync(join(reference.checkpoint.folder, 'tokenizer.json')).size;
    yield await ofLowbit('size', type, { size: statSync(await llamaFile(type)).size - tokenizer });
  }
  for (const size of kinds.includes('size') ? wanted(FURTHER_SIZES) : [])
    yield await ofLowbit('size', size, { size });
  for (const recipe of kinds.includes('preset') ? wanted(PRESETS.keys()) : [])
    yield await ofLowbit('preset', recipe, { recipe });
}

/** Those without a kept figure are evaluated together, so that the float model runs once. */
async function qualitiesOf(all: readonly Contender[], path: string, windows: number): Promise<Evaluation[]> {
  const text = await loadEvaluationText({ text: path, windows });
  const fileOf = ({ folder }: Contender): string =>
    join(folder, `quality-${text.digest.slice(0, 8)}-${windows}.json`);
  const pending = all.filter((contender) => !existsSync(fileOf(contender)));
  if (pending.length > 0) {
    const models = await Promise.all(pending.map(({ folder }) => openModel(folder)));
    const found = await evaluateDecoders(models, reference, text, { context: 1024, windows });
    pending.forEach((contender, index) => writeFileSync(fileOf(contender), JSON.stringify(found[index])));
  }
  return all.map((contender) => JSON.parse(readFileSync(fileOf(contender), 'utf8')) as Evaluation);
}

const all: Contender[] = [];
for await (const contender of contenders(values.only.split(','))) all.push(contender);
const windows = values.windows.split(',').map(Number);
for (const [index, path] of texts.entries()) {
  const qualities = await qualitiesOf(all, path, windows[index] ?? windows.at(-1)!);
  const rows = all.map(({ kind, name, bytes }, at) => {
    const { perplexity, klDivergence, top1Agreement } = qualities[at]!;
    const peer =
      kind === 'size' &&
      qualities[all.findIndex((other) => other.kind === 'llama.cpp' && other.name === name)];
    return [
      kind,
      name,
      megabytes(bytes),
      perplexity!.toFixed(2),
      klDivergence!.toPrecision(3),
      `${(100 * top1Agreement!).toFixed(1)}%`,
      peer ? (klDivergence! / peer.klDivergence!).toFixed(2) : '',
    ];
  });
  if (index === 0 && values.plot) {
    const points = all.map((contender, at) => ({
      ...contender,
      megabytes: contender.bytes / 1e6,
      divergence: qualities[at]!.klDivergence!,
    }));
    writeFileSync(
      values.plot,
      sizesPlot(
        `KL divergence from the float ${basename(model)}; lower is better`,
        points.filter(({ kind }) => kind !== 'preset'),
      ),
    );
  }
  console.log(
    `\n${basename(path)}: the float model's perplexity is ${qualities[0]!.referencePerplexity!.toFixed(2)}.`,
  );
  console.log(
    table(
      [['', '', 'file', 'perplexity', 'KL divergence', 'top-1 agreement', "of llama.cpp's KL"], ...rows],
      2,
    ),
  );
}
