// What llama.cpp and vLLM ask of an export, beyond its weights.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { exported } from '../support/exports.js';
import { expectFailure } from '../support/failure.js';
import { quantizeTiny, tinyModel } from '../support/models.js';
import { modules } from '../support/tiny-encoders.js';

function withFiles(name: string, files: object) {
  const folder = tinyModel(name);
  for (const [file, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, file)), { recursive: true });
    writeFileSync(join(folder, file), JSON.stringify(content));
  }
  return folder;
}

/** A key of a GGUF header whose value has 4 bytes. They follow the key and the number of their type. */
function valueIn(path: string, key: string) {
  const file = readFileSync(path);
  const at = file.indexOf(key) + key.length;
  if (at < key.length) return undefined;
  return file.readUInt32LE(at) === 6 ? file.readFloatLE(at + 4) : file.readInt32LE(at + 4);
}

describe('gguf', () => {
  const pooledBy = (mode: string) =>
    withFiles('qwen3', {
      'modules.json': modules('Transformer', 'Pooling'),
      '1_Pooling/config.json': { pooling_mode: mode },
    });

  it('carries the recommended sampling, and nothing that the checkpoint leaves open', async () => {
    const { output } = await exported(
      withFiles('qwen3', {
        'generation_config.json': { temperature: 0.5, top_k: 20, repetition_penalty: 1.25 },
      }),
      'gguf',
    );
    const keys = ['temp', 'top_k', 'penalty_repeat', 'top_p'].map((key) => `general.sampling.${key}`);
    expect([...keys, 'pooling_type'].map((key) => valueIn(output, key))).toEqual([
      0.5,
      20,
      1.25,
      undefined,
      undefined,
    ]);
  });

  it.each([
    ['mean', 1],
    ['cls', 2],
    ['lasttoken', 3],
  ])("carries an embedder's pooling by %s, through a saved model", async (mode, type) => {
    const floats = { format: 'float' };
    const recipe = { extends: 'q8_0', overrides: [{ layers: '*.down_proj', weights: floats }] };
    const { output } = await quantizeTiny(pooledBy(mode), { recipe, samples: 1 });
    expect(valueIn((await exported(output, 'gguf')).output, 'qwen3.pooling_type')).toBe(type);
  });

  it('refuses a pooling that llama.cpp lacks', async () => {
    await expectFailure(exported(pooledBy('max'), 'gguf'), 'UNSUPPORTED_MODEL', 'pooling by max');
  });
});

describe('compressed-tensors', () => {
  /** Of q, k, v, o, gate, up and down. */
  async function schemesOf(recipe: object) {
    const model = tinyModel('llama', { hidden_size: 256, intermediate_size: 256, num_hidden_layers: 1 });
    const { output, warnings } = await exported(
      (await quantizeTiny(model, { recipe: { extends: 'w4a16', ...recipe }, samples: 2 })).output,
      'compressed-tensors',
    );
    const { config_groups: groups, ignore } = JSON.parse(
      readFileSync(join(output, 'config.json'), 'utf8'),
    ).quantization_config;
    const schemes = ['q', 'k', 'v', 'o', 'gate', 'up', 'down'].map((name) => {
      const isOwn = (target: string) => target.endsWith(`.${name}_proj`);
      if (ignore.some(isOwn)) return 'float';
      const { weights } = Object.values<any>(groups).find(
        ({ targets }) => targets[0] === 'Linear' || targets.some(isOwn),
      );
      return `${weights.symmetric ? 's' : 'a'}${weights.num_bits}/${weights.group_size}`;
    });
    return [schemes.join(' '), warnings.join()];
  }

  it.each([
    [
      '*.k_proj',
      { bits: 8, groupSize: 32, symmetric: true },
      's8/32 s8/32 s8/32 a4/128 a4/128 a4/128 a4/128',
      'with 8 too',
    ],
    [
      '*.up_proj',
      { groupSize: 64, symmetric: true },
      'a4/128 a4/128 a4/128 a4/128 a4/64 a4/64 a4/128',
      'groups of 64',
    ],
    ['*.v_proj', { format: 'float' }, 'float float float a4/128 a4/128 a4/128 a4/128', 'q_proj'],
    ['*.down_proj', { bits: 8 }, 'a4/128 a4/128 a4/128 a4/128 a4/128 a4/128 float', 'asymmetric 8-bit'],
  ])(
    'gives fused layers one scheme that vLLM takes, with %s as %j',
    async (layers, weights, schemes, warning) => {
      expect(await schemesOf({ overrides: [{ layers, weights }] })).toEqual([
        schemes,
        expect.stringContaining(warning),
      ]);
    },
  );

  it('has symmetric weights from w4a16 at 8 bits', async () => {
    expect(await schemesOf({ weights: { bits: 8 } })).toEqual([Array(7).fill('s8/128').join(' '), '']);
  });
});
