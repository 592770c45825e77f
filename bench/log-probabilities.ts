// A float model's log-probabilities, in the file that `llama-perplexity --kl-divergence` reads. Both sides are then judged
// on the same tokens, against the same numbers, and each on its own kernels.
//
//   "_logits_"   tokens in a window, vocabulary, windows (32 bits each)   all tokens (32 bits each)
//   for each judged position: step and least (F32), then (log-probability - least) / step (U16), padded to an even count
import { appendFileSync, readFileSync, writeFileSync } from 'node:fs';
import type { Model } from '../dist/index.js';

const HEADER_BYTES = 20;
/** In nats below the likeliest token. */
const RANGE = 24;
/** The program leaves tokens with no more log-probability out of the sum. */
const LEAST_COUNTED = -16;

function rowBytes(vocabulary: number): number {
  return 8 + 4 * Math.ceil(vocabulary / 2);
}

/** Of the second half of a window, but for its last token. */
async function* judgedRows(model: Model, window: Int32Array): AsyncGenerator<Float32Array> {
  const logits = await model.logits(window);
  const size = model.vocabularySize;
  for (let position = window.length / 2; position < window.length - 1; position++) {
    const row = logits.subarray(position * size, (position + 1) * size);
    let [most, sum] = [-Infinity, 0];
    for (let token = 0; token < size; token++) most = Math.max(most, row[token]!);
    for (let token = 0; token < size; token++) sum += Math.exp(row[token]! - most);
    const total = most + Math.log(sum);
    for (let token = 0; token < size; token++) row[token]! -= total;
    yield row;
  }
}

export async function writeLogProbabilities(
  model: Model,
  windows: readonly Int32Array[],
  path: string,
): Promise<void> {
  writeFileSync(path, '_logits_');
  for (const numbers of [Int32Array.of(windows[0]!.length, model.vocabularySize, windows.length), ...windows])
    appendFileSync(path, new Uint8Array(numbers.slice().buffer));
  const bytes = new Uint8Array(rowBytes(model.vocabularySize));
  const codes = new Uint16Array(bytes.buffer, 8);
  for (const window of windows) {
    for await (const row of judgedRows(model, window)) {
      const [step, least] = [RANGE / 0xffff, row.reduce((a, b) => Math.max(a, b)) - RANGE];
      new Float32Array(bytes.buffer, 0, 2).set([step, least]);
      for (let token = 0; token < row.length; token++)
        codes[token] = Math.max(0, Math.round((row[token]! - least) / step));
      appendFileSync(path, bytes);
    }
  }
}

/** The mean KL divergence of a model from such a file. */
export async function divergenceFrom(model: Model, path: string): Promise<number> {
  const { buffer } = new Uint8Array(readFileSync(path));
  const [length, vocabulary, windows] = [...new Int32Array(buffer, 8, 3)] as [number, number, number];
  let [offset, sum, count] = [HEADER_BYTES + 4 * length * windows, 0, 0];
  for (let window = 0; window < windows; window++) {
    for await (const row of judgedRows(
      model,
      new Int32Array(buffer, HEADER_BYTES + 4 * length * window, length),
    )) {
      const [step, least] = new Float32Array(buffer, offset, 2);
      const codes = new Uint16Array(buffer, offset + 8, vocabulary);
      for (let token = 0; token < vocabulary; token++) {
        const expected = least! + step! * codes[token]!;
        if (expected > LEAST_COUNTED) sum += Math.exp(expected) * (expected - row[token]!);
      }
      offset += rowBytes(vocabulary);
      count++;
    }
  }
  return sum / count;
}
