// Damaged models and recipes must work or give our error. test/io/checkpoint.test.ts damages raw headers.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { loadModel, LowbitError, quantizeTensor } from '../../ts/index.js';
import { PRESETS } from '../../ts/recipes/presets.js';
import { Random } from '../../ts/common/random.js';
import { exported } from '../support/exports.js';
import { changeConfig, groupedModel } from '../support/foreign.js';
import { putTogether, takeApart } from '../support/gguf-files.js';
import { contents, quantizeTiny, SAMPLE_TEXT, tinyModel } from '../support/models.js';
import { gaussian } from '../support/numbers.js';
import { tempFolder } from '../support/temp.js';
import { cases, mutated, pick, placesOf } from './mutations.js';

const RECORDS = join(import.meta.dirname, '../fixtures/saved-models');

/** Whether it worked. */
async function attempt(change: string, call: () => Promise<unknown>) {
  const error = await call().then(
    () => undefined,
    (reason) => reason,
  );
  if (error) expect(error, `${change}: ${error.stack}`).toBeInstanceOf(LowbitError);
  return !error;
}

function damagedShard(random: Random, file: Buffer) {
  const start = 8 + Number(file.readBigUInt64LE());
  const header = JSON.parse(file.toString('utf8', 8, start));
  if (random.below(4) === 0) {
    const { value, change } = mutated(random, header);
    const json = Buffer.from(JSON.stringify(value));
    return {
      change,
      value: Buffer.concat([
        Buffer.from(BigUint64Array.of(BigInt(json.length)).buffer),
        json,
        file.subarray(start),
      ]),
    };
  }
  const name = pick(random, Object.keys(header).slice(1));
  const [first, end] = header[name].data_offsets;
  const value = Buffer.from(file);
  const byte = pick(random, [0, 0x7f, 0x80, 0xff, random.below(256)]);
  const from = first + random.below(Math.max(1, end - first));
  value.fill(byte, start + from, start + Math.min(end, from + pick(random, [1, 4, 10_000])));
  return { value, change: `${name} has ${byte} from ${from - first}` };
}

// The oldest record of each format. Those of version 1 have no checksums, so their damage reaches the loaders.
const OLDEST = new Map(
  readdirSync(RECORDS)
    .toReversed()
    .map((name) => [name.replace(/-v\d+/, ''), name]),
);

it.each([...OLDEST.values()])('%s, damaged, is refused or gives finite logits', async (record) => {
  const { files, ids } = JSON.parse(readFileSync(join(RECORDS, record), 'utf8'));
  const [folder, random] = [tempFolder(), new Random(record.length)];
  const restore = (name: string) => writeFileSync(join(folder, name), files[name], 'base64');
  Object.keys(files).forEach(restore);
  const shards = Object.keys(files).filter((name) => name.endsWith('.safetensors'));
  const config = JSON.parse(readFileSync(join(folder, 'config.json'), 'utf8'));
  config.quantization_config.recipe = {};
  const kin = (key: string) =>
    placesOf(config).flatMap(([path, value]) => (path.at(-1) === key ? [value] : []));
  const outcomes = new Set<boolean>();
  for (let trial = 0; trial < cases(40); trial++) {
    const name = trial % 2 ? 'config.json' : pick(random, shards);
    const { value, change } =
      trial % 2 ? mutated(random, config, kin) : damagedShard(random, Buffer.from(files[name], 'base64'));
    writeFileSync(join(folder, name), trial % 2 ? JSON.stringify(value) : value);
    const run = async () => {
      const model = await loadModel(folder, { threads: 1 });
      expect((await model.logits(ids).finally(() => model.dispose())).every(Number.isFinite)).toBe(true);
    };
    outcomes.add(await attempt(change, run));
    restore(name);
  }
  expect(outcomes).toEqual(new Set([true, false]));
});

/** Huge scales are numbers too, so the logits need not be finite. */
async function runIfLoaded(source: string) {
  const model = await loadModel(source, { threads: 1, onWarning: () => {} });
  await model
    .logits([1, 2, 3])
    .then(() => model.encode('A fox'))
    .finally(() => model.dispose());
}

it('a GGUF file, damaged, is refused or runs', async () => {
  const source = tinyModel('llama', { hidden_size: 32, intermediate_size: 64, num_hidden_layers: 1 });
  const { output } = await exported(
    (await quantizeTiny(source, { recipe: 'q4_0', samples: 1 })).output,
    'gguf',
  );
  const [whole, parts, random] = [readFileSync(output), await takeApart(output), new Random(5)];
  const [keys, outcomes] = [Object.keys(parts.metadata), new Set<boolean>()];
  for (let trial = 0; trial < cases(36); trial++) {
    const key = pick(random, keys);
    const wrong = pick(random, [
      ['u32', 0],
      ['u32', 3],
      ['u32', 2 ** 32 - 1],
      ['f32', NaN],
      ['string', '__proto__'],
      ['i32', [-1, 2]],
      ['string', ['']],
      ['u32', undefined],
    ]);
    const at = random.below(pick(random, [1000, 8000, whole.length]));
    writeFileSync(
      output,
      Buffer.from(whole).fill(
        pick(random, [0, 0x7f, 0xff]),
        at,
        Math.min(whole.length, at + pick(random, [1, 8])),
      ),
    );
    const path =
      trial % 2 ? output : await putTogether({ ...parts, metadata: { ...parts.metadata, [key]: wrong } });
    outcomes.add(await attempt(trial % 2 ? `byte ${at}` : `${key} = ${wrong}`, () => runIfLoaded(path)));
  }
  expect(outcomes).toEqual(new Set([true, false]));
});

it.each(['gptq', 'awq', 'pack-quantized'] as const)(
  'a checkpoint in %s, damaged, is refused or runs',
  async (method) => {
    const { folder, config } = groupedModel({ method, bits: 4, groupSize: 32, shuffled: method !== 'awq' });
    const [path, random, outcomes] = [
      join(folder, 'model.safetensors'),
      new Random(method.length),
      new Set<boolean>(),
    ];
    const whole = readFileSync(path);
    for (let trial = 0; trial < cases(20); trial++) {
      const { value, change } = trial % 2 ? mutated(random, config) : damagedShard(random, whole);
      changeConfig(folder, { quantization_config: trial % 2 ? value : config });
      writeFileSync(path, trial % 2 ? whole : (value as Buffer));
      outcomes.add(await attempt(change, () => runIfLoaded(folder)));
    }
    expect(outcomes).toEqual(new Set([true, false]));
  },
);

it('a recipe with values from other presets, or wrong ones, is refused or gives finite weights', async () => {
  const random = new Random(1);
  const recipes = [...PRESETS.values()].map(
    ({ transforms, weights, codebooks, scales, rounding, activations, afterwards }) => ({
      transforms,
      weights,
      codebooks,
      scales,
      rounding,
      activations,
      afterwards,
    }),
  );
  const kin = (key: string) =>
    placesOf(recipes).flatMap(([path, value]) => (path.at(-1) === key ? [value] : []));
  let worked = 0;
  for (let trial = 0; trial < cases(300); trial++) {
    const { value } = mutated(random, pick(random, recipes), kin);
    const inputs = pick(random, [1, 9, 40]);
    const run = async () => {
      const packed = await quantizeTensor(gaussian(5, inputs), value as any, {
        activations: gaussian(6, inputs, 2),
        threads: 1,
      });
      expect(packed.dequantize().data.every(Number.isFinite)).toBe(true);
    };
    worked += Number(await attempt(JSON.stringify(value), run));
  }
  expect(worked).toBeGreaterThan(cases(50));
});

const SAVINGS = {
  'UTF-8 with a byte-order mark': (text: string) => Buffer.from(`\uFEFF${text}`),
  'UTF-16, as PowerShell writes it': (text: string) => Buffer.from(`\uFEFF${text}`, 'utf16le'),
  'big-endian UTF-16': (text: string) => Buffer.from(`\uFEFF${text}`, 'utf16le').swap16(),
};

it('a text, a recipe and a config, saved on Windows in any encoding, give the same model', async () => {
  const weightsFrom = async (save: (text: string) => string | Buffer) => {
    const model = tinyModel('gpt2');
    const [calibration, recipe, config] = ['text.txt', 'recipe.json', 'config.json'].map((name) =>
      join(model, name),
    );
    writeFileSync(calibration, save(readFileSync(SAMPLE_TEXT, 'utf8')));
    writeFileSync(recipe, save(JSON.stringify({ extends: 'gptq', weights: { bits: 3 } }, null, 2)));
    writeFileSync(config, save(JSON.stringify(JSON.parse(readFileSync(config, 'utf8')), null, 2)));
    return contents((await quantizeTiny(model, { calibration, recipe, samples: 3 })).output);
  };
  const clean = await weightsFrom((text) => text);
  for (const [name, encode] of Object.entries(SAVINGS))
    expect(await weightsFrom((text) => encode(text.replaceAll('\n', '\r\n'))), name).toEqual(clean);
});
