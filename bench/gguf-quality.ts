// Our GGUF files of GPT-2 beside those of llama.cpp's quantizer, whose programs must be on the PATH.
// Usage: npm run bench:gguf -- TEST_FILE CALIBRATION_FILE
import { mkdtemp, rm, stat } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { table } from '../dist/cli/reports.js';
import { megabytes } from '../dist/common/display.js';
import { evaluateDecoders, loadEvaluationText } from '../dist/eval/text.js';
import { exportModel, quantize } from '../dist/index.js';
import { openModel } from '../dist/models/open.js';
import { readText } from '../dist/io/text.js';
import { expandGguf, llamaDivergence, writeImportance, writeQuantized } from './llama-tools.js';

const model = 'openai-community/gpt2';
const PAIRS = { q4_0: 'Q4_0', q4_k: 'Q4_K_S' };
const [text, calibration] = process.argv.slice(2);
if (text === undefined || calibration === undefined) {
  console.error('Expected a test file and a calibration file.');
  process.exit(1);
}

const reference = await openModel(model);
const folder = await mkdtemp(join(tmpdir(), 'lowbit-'));
try {
  const [floats, importance] = [join(folder, 'floats.gguf'), join(folder, 'importance.gguf')];
  await exportModel({ model, output: floats, format: 'gguf' });
  writeImportance(floats, await readText(calibration), importance);
  const files: [name: string, path: string][] = [];
  for (const [recipe, type] of Object.entries(PAIRS)) {
    console.error(`Quantizing: ${recipe}`);
    const [ours, theirs] = [join(folder, `ours-${recipe}.gguf`), join(folder, `theirs-${recipe}.gguf`)];
    const { output } = await quantize({ model, output: join(folder, recipe), recipe, calibration });
    await exportModel({ model: output, output: ours, format: 'gguf' });
    writeQuantized(floats, importance, type, theirs);
    files.push([`llama.cpp ${type}`, theirs], [`lowbit ${recipe}`, ours]);
  }
  const expanded = await Promise.all(
    files.map(([, path]) => openModel(expandGguf(reference.checkpoint.folder, path, `${path}.floats`))),
  );
  const options = { context: 1024, windows: 32 };
  const qualities = await evaluateDecoders(
    expanded,
    reference,
    await loadEvaluationText({ ...options, text }),
    options,
  );
  const divergenceOf = llamaDivergence(floats, text, join(folder, 'logits'), 16);
  const rows = [['file', 'size', 'perplexity', 'KL divergence', 'KL divergence in llama.cpp']];
  for (const [index, [name, path]] of files.entries()) {
    const { perplexity, klDivergence } = qualities[index]!;
    rows.push([
      name,
      megabytes((await stat(path)).size),
      perplexity!.toFixed(2),
      klDivergence!.toFixed(4),
      divergenceOf(path).toFixed(4),
    ]);
  }
  console.log(table(rows));
} finally {
  await rm(folder, { recursive: true, force: true });
}
