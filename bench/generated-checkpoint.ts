import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { Random } from '../dist/common/random.js';
import { CHUNK_BYTES, type TensorSource, writeTensors } from '../dist/io/safetensors.js';
import { llama } from '../dist/models/llama.js';
import { wholeGraph } from '../dist/runtime/graph.js';

/** Writes an FP32 checkpoint with random weights as one file, and returns its size. */
export async function writeLlama(
  folder: string,
  config: Record<string, unknown>,
  tokenizer: object,
): Promise<number> {
  const { graph } = wholeGraph(
    llama({ file: 'config.json', config, hasPrefix: () => false, warn: console.warn }, 'llama'),
  );
  const random = new Random(1);
  const pool = Float32Array.from(
    { length: 2 ** 22 },
    () => 0.02 * (random.uniform() + random.uniform() + random.uniform() - 1.5),
  );
  const tensor = (name: string, shape: number[]): TensorSource => ({
    name,
    dtype: 'F32',
    shape,
    fill(chunk: Uint8Array): void {
      const values = new Float32Array(chunk.buffer, 0, chunk.length / 4);
      if (shape.length === 1) values.fill(1);
      else values.set(pool.subarray(random.below(pool.length - values.length)).subarray(0, values.length));
    },
  });
  await mkdir(folder);
  await writeFile(join(folder, 'config.json'), JSON.stringify(config));
  await writeFile(join(folder, 'tokenizer.json'), JSON.stringify(tokenizer));
  const tensors = [
    ...graph.layers().map(({ name, outputs, inputs }) => tensor(`${name}.weight`, [outputs, inputs])),
    ...[...graph.vectors()].map(([name, length]) => tensor(name, [length])),
  ];
  return (await writeTensors(join(folder, 'model.safetensors'), tensors, new Uint8Array(CHUNK_BYTES))).bytes;
}

/** A tokenizer with a token for each printable character of ASCII. */
export const LETTERS = {
  model: {
    type: 'BPE',
    merges: [],
    vocab: Object.fromEntries(Array.from({ length: 95 }, (_, id) => [String.fromCharCode(32 + id), id])),
  },
};

export function randomText(): string {
  const random = new Random(1);
  return Buffer.from(Uint8Array.from({ length: 2 ** 17 }, () => 97 + random.below(26)))
    .toString()
    .replaceAll('e', ' ');
}
