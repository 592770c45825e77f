import {
  cpSync,
  readdirSync,
  readFileSync,
  renameSync,
  statSync,
  symlinkSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { Random } from '../../ts/common/random.js';
import { exportModel, loadModel } from '../../ts/index.js';
import { readHeader } from '../../ts/io/safetensors.js';
import { expectFailure } from '../support/failure.js';
import { newOutput, quantizeTiny, tinyModel } from '../support/models.js';

const INDEX = 'model.safetensors.index.json';

describe('a saved model', () => {
  let saved: string;
  beforeAll(async () => void (saved = (await quantizeTiny(tinyModel('llama'), { samples: 2 })).output));

  function copy() {
    const folder = newOutput();
    cpSync(saved, folder, { recursive: true });
    return folder;
  }

  it('with a bit flipped in any tensor is refused by file and tensor', async () => {
    const [folder, random] = [copy(), new Random(1)];
    let tried = 0;
    for (const file of readdirSync(folder).filter((name) => name.endsWith('.safetensors'))) {
      const path = join(folder, file);
      const whole = readFileSync(path);
      for (const { name, position, bytes } of (await readHeader(path)).tensors) {
        const damaged = Buffer.from(whole);
        damaged[position + random.below(bytes)] ^= 1 << random.below(8);
        writeFileSync(path, damaged);
        await expectFailure(
          loadModel(folder, { threads: 1 }),
          'INVALID_CHECKPOINT',
          file,
          `"${name}" is damaged`,
        );
        tried++;
      }
      writeFileSync(path, whole);
    }
    expect(tried).toBeGreaterThan(30);
  });

  it('lists the CRC-32 of IEEE 802.3', async () => {
    const { crc32, weight_map: files } = JSON.parse(readFileSync(join(saved, INDEX), 'utf8'));
    const path = join(saved, files['model.norm.weight']);
    const { position, bytes } = (await readHeader(path)).tensors.find(
      ({ name }) => name === 'model.norm.weight',
    )!;
    let sum = ~0;
    for (const byte of readFileSync(path).subarray(position, position + bytes)) {
      sum ^= byte;
      for (let bit = 0; bit < 8; bit++) sum = (sum >>> 1) ^ (sum & 1 ? 0xedb88320 : 0);
    }
    expect(crc32['model.norm.weight']).toBe(~sum >>> 0);
  });

  it('with a shard of another run is refused, by an export too', async () => {
    const [folder, shard] = [copy(), 'model-00002-of-00004.safetensors'];
    cpSync(join((await quantizeTiny(tinyModel('llama'), { samples: 3 })).output, shard), join(folder, shard));
    await expectFailure(
      exportModel({ model: folder, output: newOutput(), format: 'safetensors' }),
      'INVALID_CHECKPOINT',
      shard,
      'checksum',
    );
  });

  it.each(['crc32', 'one entry'])('cannot lose its checksums unnoticed: %s', async (part) => {
    const path = join(copy(), INDEX);
    const index = JSON.parse(readFileSync(path, 'utf8'));
    if (part === 'crc32') delete index.crc32;
    else delete index.crc32['model.norm.weight'];
    writeFileSync(path, JSON.stringify(index));
    await expectFailure(loadModel(dirname(path)), 'INVALID_CHECKPOINT', INDEX, 'checksum');
  });
});

function rewrite(path: string) {
  const bytes = readFileSync(path);
  bytes[bytes.length - 4] ^= path.endsWith('.json') ? 0 : 1;
  writeFileSync(path, bytes);
}

const CHANGES: Record<string, [string, (path: string) => void]> = {
  'weights that are written over': ['model.safetensors', rewrite],
  'weights that are replaced': [
    'model.safetensors',
    (path) => {
      cpSync(path, `${path}.new`);
      renameSync(`${path}.new`, path);
    },
  ],
  'weights that keep their modification time': [
    'model.safetensors',
    (path) => {
      const { atime, mtime } = statSync(path);
      rewrite(path);
      utimesSync(path, atime, mtime);
    },
  ],
  'a config that is saved again': ['config.json', rewrite],
  'a tokenizer that is saved again': ['tokenizer.json', rewrite],
};

it.each(Object.entries(CHANGES))('%s during a job are an error', async (_, [file, change]) => {
  for (const job of [loadModel, (model, options) => quantizeTiny(model, { recipe: 'rtn', ...options })]) {
    const folder = tinyModel('llama');
    // Whole seconds, which utimes can set again exactly.
    utimesSync(join(folder, file), 1000, 1000);
    let changed = false;
    const onProgress = ({ stage, done }) => {
      if (changed || done === 0 || stage === 'prepare') return;
      changed = true;
      change(join(folder, file));
    };
    await expectFailure(job(folder, { onProgress }), 'INVALID_CHECKPOINT', file, 'changed while');
  }
});

it.each([
  ['a dangling link', 'OUTPUT_EXISTS', (output: string) => (symlinkSync('nowhere', output), output)],
  [
    'inside a dangling link',
    'IO_FAILED',
    (output: string) => (symlinkSync('nowhere', output), join(output, 'model')),
  ],
  ['too long a name', 'IO_FAILED', (output: string) => join(output, 'x'.repeat(300))],
])('an output that is %s fails before the work', async (_, code, prepare) => {
  const [output, reports] = [prepare(newOutput()), [] as unknown[]];
  await expectFailure(
    quantizeTiny(tinyModel('llama'), { output, onProgress: (report) => reports.push(report) }),
    code,
    output,
  );
  expect(reports).toEqual([]);
});
