// Quality against file size, on several kinds of text: lowbit's models beside the files of llama.cpp or ik_llama.cpp.
// Usage: npm run bench:sizes -- IMPORTANCE_FILE TEXT_FILE... [--model MODEL] [--windows N] [--peers TYPE,...]
//                               [--lowbit RECIPE_OR_SIZE,...] [--samples N] [--plot FILE]
// lowbit calibrates on text that the model writes. LLAMA_BIN is the folder of the peer's programs. BF16, as a peer, checks
// the measure. Models and figures are kept under .cache/bench/sizes, so a run goes on where it stopped.
import { mkdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { basename, join, parse } from 'node:path';
import { parseArgs } from 'node:util';
import { table } from '../dist/cli/reports.js';
import { megabytes } from '../dist/common/display.js';
import { sumOf } from '../dist/common/numbers.js';
import { loadEvaluationText, windowsOf } from '../dist/eval/text.js';
import { exportModel, inspect, loadModel, type Model, type Progress } from '../dist/index.js';
import { digestOf, Journal } from '../dist/io/journal.js';
import { readText } from '../dist/io/text.js';
import { openModel } from '../dist/models/open.js';
import { Findings } from '../dist/pipeline/findings.js';
import { quantizeWith } from '../dist/pipeline/quantize.js';
import { looksLikeSize } from '../dist/pipeline/size/budget.js';
import { llamaDivergenceFrom, writeImportance, writeQuantized } from './llama-tools.js';
import { divergenceFrom, writeLogProbabilities } from './log-probabilities.js';
import { made } from './setup.js';
import { type Point, sizesPlot } from './sizes-plot.js';

const WINDOW_TOKENS = 512;
const IMPORTANCE_WINDOWS = 32;

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    model: { type: 'string', default: 'HuggingFaceTB/SmolLM2-1.7B-Instruct' },
    windows: { type: 'string', default: '8' },
    peers: { type: 'string', default: 'IQ4_XS,Q4_K_M' },
    lowbit: { type: 'string', default: 'default' },
    samples: { type: 'string' },
    plot: { type: 'string' },
  },
});
const [{ model }, samples] = [values, values.samples === undefined ? undefined : Number(values.samples)];
const [importanceFile, ...texts] = positionals;
if (importanceFile === undefined || texts.length === 0) {
  console.error("Expected a text for the peer's importance matrix, then at least one text to judge on.");
  process.exit(1);
}
const home = join('sizes', basename(model));
const listed = (names: string): string[] => names.split(',').filter(Boolean);

async function withModel<Result>(source: string, use: (loaded: Model) => Promise<Result>): Promise<Result> {
  const loaded = await loadModel(source);
  return use(loaded).finally(() => loaded.dispose());
}

/** For windows from all over the text. */
async function referenceFor(path: string): Promise<string> {
  const [text, count] = [await loadEvaluationText({ text: path }), Number(values.windows)];
  return made(join(home, `${text.digest.slice(0, 8)}-${count}.kld`), async (output) => {
    const all = await windowsOf(await openModel(model), text, WINDOW_TOKENS, 2 ** 20);
    if (all.length < count) throw new Error(`${path} fills only ${all.length} windows.`);
    const windows = Array.from({ length: count }, (_, at) => all[Math.floor((at * all.length) / count)]!);
    await withModel(model, (floats) => writeLogProbabilities(floats, windows, output));
  });
}

const references: string[] = [];
for (const text of texts) references.push(await referenceFor(text));

interface Contender extends Point {
  divergences: number[];
}

async function judged(
  kind: Point['kind'],
  name: string,
  [path, bytes]: [string, number],
  measure: (reference: string) => number | Promise<number>,
): Promise<Contender> {
  const divergences: number[] = [];
  for (const reference of references) {
    const kept = await made(join(home, `${basename(path)}-${parse(reference).name}.json`), async (output) =>
      writeFileSync(output, String(await measure(reference))),
    );
    divergences.push(Number(readFileSync(kept, 'utf8')));
  }
  return { kind, name, bytes, divergences, divergence: sumOf(divergences, (one) => one) / texts.length };
}

async function ofPeer(type: string): Promise<Contender> {
  const floats = await made(join(home, 'floats.gguf'), (output) =>
    exportModel({ model, output, format: 'gguf' }),
  );
  const text = await readText(importanceFile!);
  const mark = digestOf(text).slice(0, 8);
  const importance = await made(join(home, `importance-${mark}`), (path) =>
    writeImportance(floats, text, path, IMPORTANCE_WINDOWS),
  );
  const file = await made(join(home, `${type}-${mark}.gguf`), (path) =>
    writeQuantized(floats, importance, type, path),
  );
  return judged('peer', type, [file, statSync(file).size], (reference) =>
    llamaDivergenceFrom(file, reference, WINDOW_TOKENS),
  );
}

/** Returns the minutes of each stage. Models of one amount of calibration share their text, and sizes their sensitivities. */
async function quantizeAs(name: string, output: string): Promise<string> {
  const isSize = looksLikeSize(name);
  const shared = isSize || name === 'default' ? 'default' : basename(name);
  const folder = await made(join(home, `findings-${shared}-${samples ?? 'usual'}`), mkdirSync);
  const journal = new Journal(folder);
  await journal.load();
  const minutes = new Map<string, number>();
  let last = performance.now();
  const onProgress = ({ stage }: Progress): void => {
    minutes.set(stage, (minutes.get(stage) ?? 0) + (performance.now() - last) / 60_000);
    last = performance.now();
  };
  await quantizeWith(
    { model, output, samples, onProgress, ...(isSize ? { size: name } : { recipe: name }) },
    { findings: new Findings(journal) },
  );
  return [...minutes].map(([stage, own]) => `${stage} ${own.toFixed(1)}`).join(', ');
}

async function ofLowbit(name: string): Promise<Contender> {
  const folder = await made(join(home, `lowbit-${basename(name)}-${samples ?? 'usual'}`), async (output) =>
    console.error(
      `Minutes: ${await quantizeAs(name, output)}. Peak memory so far: ${megabytes(1024 * process.resourceUsage().maxRSS)}.`,
    ),
  );
  // A GGUF file holds its tokenizer.
  const bytes = (await inspect(folder)).bytes + statSync(join(folder, 'tokenizer.json')).size;
  return judged('lowbit', basename(name), [folder, bytes], (reference) =>
    withModel(folder, (loaded) => divergenceFrom(loaded, reference)),
  );
}

const all: Contender[] = [];
for (const name of listed(values.lowbit)) all.push(await ofLowbit(name));
for (const type of listed(values.peers)) all.push(await ofPeer(type));

/** Against the best of the peer's files that are about as large: the next larger, and any within 3% of that. */
function againstPeers({ kind, bytes, divergence }: Contender): string {
  const larger = all.filter((other) => other.kind === 'peer' && other.bytes >= bytes);
  const limit = 1.03 * Math.min(...larger.map((other) => other.bytes));
  const [best] = larger
    .filter((other) => other.bytes <= limit)
    .toSorted((a, b) => a.divergence - b.divergence);
  return kind === 'lowbit' && best ? `${(divergence / best.divergence).toFixed(2)} of ${best.name}` : '';
}

const rows = all
  .toSorted((a, b) => a.bytes - b.bytes)
  .map((one) => [
    `${one.kind} ${one.name}`,
    megabytes(one.bytes),
    ...[...one.divergences, one.divergence].map((divergence) => divergence.toPrecision(3)),
    againstPeers(one),
  ]);
console.log(
  table([['KL divergence', 'file', ...texts.map((text) => parse(text).name), 'mean', ''], ...rows]),
);
if (values.plot)
  writeFileSync(
    values.plot,
    sizesPlot(`KL divergence from the float ${basename(model)}; lower is better`, all),
  );
