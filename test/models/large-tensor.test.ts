import { closeSync, openSync, readFileSync, writeFileSync, writeSync } from 'node:fs';
import { freemem } from 'node:os';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { Checkpoint } from '../../ts/io/checkpoint.js';
import { load, tinyModel } from '../support/models.js';

const NAME = 'model.embed_tokens.weight';
const [WIDTH, VOCABULARY] = [256, 2_200_001];

it('runs a model whose embedding is over 2 GiB', async ({ skip }) => {
  skip(freemem() < 6e9, 'this needs 6 GB of free memory');
  let lastRow = new Float32Array();
  const edit = (tensors) => (lastRow = tensors.get(NAME).data.slice(-WIDTH));
  const folder = tinyModel('llama-tied', { hidden_size: WIDTH }, { edit });
  const expected = (await (await load(folder)).logits([262]))[262];

  // The large table is a hole in its file, but for its last row, which is the small table's.
  const bytes = VOCABULARY * WIDTH * 4;
  const header = Buffer.from(
    JSON.stringify({ [NAME]: { dtype: 'F32', shape: [VOCABULARY, WIDTH], data_offsets: [0, bytes] } }),
  );
  const file = openSync(join(folder, 'large.safetensors'), 'w');
  writeSync(file, Buffer.concat([new Uint8Array(BigUint64Array.of(BigInt(header.length)).buffer), header]));
  writeSync(file, lastRow, 0, lastRow.byteLength, 8 + header.length + bytes - lastRow.byteLength);
  closeSync(file);
  const names = [...(await Checkpoint.open(folder)).tensors.keys()];
  const weight_map = Object.fromEntries(
    names.map((name) => [name, name === NAME ? 'large.safetensors' : 'model.safetensors']),
  );
  writeFileSync(join(folder, 'model.safetensors.index.json'), JSON.stringify({ weight_map }));
  const config = JSON.parse(readFileSync(join(folder, 'config.json'), 'utf8'));
  writeFileSync(join(folder, 'config.json'), JSON.stringify({ ...config, vocab_size: VOCABULARY }));

  const logits = await (await load(folder)).logits([VOCABULARY - 1]);
  expect([logits.at(-2), logits.at(-1)]).toEqual([0, expected]);
});
