// Quantizes a model with the default recipe, and compares it with the float one. `npm start` runs this.
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { evaluate, inspect, loadModel, quantize } from 'lowbit';
import { ProgressDisplay } from '../dist/cli/progress-display.js';
import { table } from '../dist/cli/reports.js';
import { megabytes } from '../dist/common/display.js';

const MODEL = process.argv[2] ?? 'openai-community/gpt2';
const PROMPT = 'The oldest bridge in the city was built';
const TEXT = fileURLToPath(new URL('sample.txt', import.meta.url));

async function sample(source: string): Promise<{ text: string; tokensPerSecond: number }> {
  const model = await loadModel(source);
  try {
    const pieces: string[] = [];
    let start = 0;
    for await (const { text } of model.generate(PROMPT, {
      maxTokens: 129,
      temperature: 0.8,
      topK: 40,
      seed: 1,
      ignoreEos: true,
    })) {
      start ||= performance.now();
      pieces.push(text);
    }
    return {
      text: pieces.slice(0, 48).join(''),
      tokensPerSecond: (1000 * (pieces.length - 1)) / (performance.now() - start),
    };
  } finally {
    await model.dispose();
  }
}

const display = new ProgressDisplay();
const folder = await mkdtemp(join(tmpdir(), 'lowbit-'));
try {
  console.log(`Quantizing ${MODEL}, on calibration text that it generates itself.`);
  const packed = await quantize({ model: MODEL, output: join(folder, 'model'), onProgress: display.update });
  const quality = await evaluate({
    model: packed.output,
    reference: MODEL,
    text: TEXT,
    context: 256,
    onProgress: display.update,
  });
  display.stop();
  const float = await inspect(MODEL);
  const [before, after] = [await sample(MODEL), await sample(packed.output)];
  const rows = [
    ['', 'float', 'lowbit'],
    ['size', megabytes(float.bytes), megabytes(packed.bytes)],
    [
      'bits per weight in the decoder layers',
      float.blockBitsPerWeight.toFixed(2),
      packed.blockBitsPerWeight.toFixed(2),
    ],
    [
      `perplexity on ${quality.tokens} tokens`,
      quality.referencePerplexity!.toFixed(2),
      quality.perplexity!.toFixed(2),
    ],
    ['KL divergence from float', '', quality.klDivergence!.toFixed(3)],
    ['tokens per second', before.tokensPerSecond.toFixed(0), after.tokensPerSecond.toFixed(0)],
  ];
  console.log(`\n${table(rows)}\n\nfloat:  ${PROMPT}${before.text}\n\nlowbit: ${PROMPT}${after.text}`);
} catch (error) {
  display.stop();
  console.error((error as Error).message);
  process.exitCode = 1;
} finally {
  await rm(folder, { recursive: true, force: true });
}
