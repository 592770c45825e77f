// How near quantized embedders, classifiers and rerankers stay to their float models.
// Usage: npm run bench:encoders -- TEXT_FILE [--models NAME,...] [--bits N,...] [--calibration FILE] [--lines N]
// The file has a sentence on each line. Without --bits, the models get what `default` gives them.
import { basename, join } from 'node:path';
import { parseArgs } from 'node:util';
import { table } from '../dist/cli/reports.js';
import { megabytes } from '../dist/common/display.js';
import { sumOf } from '../dist/common/numbers.js';
import { evaluate, inspect, loadModel, quantize } from '../dist/index.js';
import { textColumn } from '../dist/io/text-source.js';
import { readTexts } from '../dist/io/text.js';
import { made } from './setup.js';

const MODELS = [
  'cross-encoder/ms-marco-MiniLM-L6-v2',
  'distilbert/distilbert-base-uncased-finetuned-sst-2-english',
  'sentence-transformers/all-mpnet-base-v2',
  'intfloat/e5-small-v2',
  'sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2',
];
const [QUERIES, QUERY_WORDS, DOCUMENTS] = [8, 6, 50];

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    models: { type: 'string', default: MODELS.join() },
    bits: { type: 'string', default: 'default' },
    calibration: { type: 'string' },
    lines: { type: 'string', default: '1000' },
  },
});
if (positionals.length !== 1) {
  console.error('Expected a file with a sentence on each line.');
  process.exit(1);
}
const lines = (await readTexts(positionals[0]!, textColumn(undefined))).slice(0, Number(values.lines));

/** Each query is the start of one of its documents. */
async function ranksBy(source: string): Promise<number[][]> {
  const model = await loadModel(source);
  const all: number[][] = [];
  for (let first = 0; first < lines.length && all.length < QUERIES; first += DOCUMENTS) {
    const query = lines[first]!.split(' ').slice(0, QUERY_WORDS).join(' ');
    const scores = await model.rerank(query, lines.slice(first, first + DOCUMENTS));
    all.push(scores.map((score) => scores.filter((other) => other < score).length));
  }
  await model.dispose();
  return all;
}

function spearman(a: readonly number[], b: readonly number[]): number {
  const squares = a.reduce((sum, rank, at) => sum + (rank - b[at]!) ** 2, 0);
  return 1 - (6 * squares) / (a.length * (a.length ** 2 - 1));
}

async function figureOf(model: string, reference: string): Promise<[string, number]> {
  if ((await inspect(model)).layers.at(-1)!.shape[0] === 1) {
    const [ours, theirs] = [await ranksBy(model), await ranksBy(reference)];
    return ['rank correlation', sumOf(ours.keys(), (at) => spearman(ours[at]!, theirs[at]!)) / ours.length];
  }
  const { cosineSimilarity, top1Agreement } = await evaluate({
    model,
    reference,
    text: { text: lines.join('\n') },
  });
  return cosineSimilarity === null ? ['labels kept', top1Agreement!] : ['mean cosine', cosineSimilarity];
}

const rows = [['model', 'bits', 'file', 'measure', '']];
for (const model of values.models.split(',')) {
  for (const bits of values.bits.split(',')) {
    const { calibration } = values;
    const name = join('encoders', `${basename(model)}-${bits}-${basename(calibration ?? 'random')}`);
    const folder = await made(name, (output) =>
      quantize({ model, output, calibration, bits: bits === 'default' ? undefined : Number(bits) }),
    );
    const [measure, figure] = await figureOf(folder, model);
    rows.push([basename(model), bits, megabytes((await inspect(folder)).bytes), measure, figure.toFixed(4)]);
  }
}
console.log(table(rows));
