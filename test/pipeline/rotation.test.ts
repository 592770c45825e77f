import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { evaluate, inspect, type Progress } from '../../ts/index.js';
import { searchRatio } from '../../ts/quantizers/binary-search.js';
import expected from '../fixtures/tiny-logits.json';
import { expectFailure } from '../support/failure.js';
import { collect, FLOAT_RECIPE, load, quantizeTiny, SAMPLE_TEXT, tinyModel } from '../support/models.js';
import { rangeNoise, symmetricNoise } from '../support/noise.js';
import { expectPredictedError } from '../support/noisy-models.js';
import { largestGap, rangeOf, relativeError } from '../support/numbers.js';
import { tempFolder } from '../support/temp.js';
import { TINY_ENCODERS, writeTinyEncoder } from '../support/tiny-encoders.js';
import { TINY_PROMPT } from '../support/tiny-models.js';

function manifestOf(folder: string) {
  return JSON.parse(readFileSync(join(folder, 'config.json'), 'utf8')).quantization_config;
}

async function divergenceOf(model: string, reference: string, options = {}) {
  return (await evaluate({ model, reference, text: SAMPLE_TEXT, context: 128, windows: 12, ...options }))
    .klDivergence!;
}

describe('fused rotation', () => {
  const MODELS = [
    'gpt2',
    'gpt2-inner',
    'llama-tied',
    'llama-biases',
    'llama-head-dim',
    'llama-bf16',
    'mistral',
    'qwen2',
    'qwen3',
  ];
  // 64 is Sylvester's, 68 Paley's, 96 a product of both, and 67 has no Hadamard matrix.
  const ROTATIONS: [object, number][] = [
    [{ stream: true, heads: true }, 64],
    [{ stream: true, heads: true, expansion: 'paley' }, 68],
    [{ stream: true, expansion: 32 }, 96],
    [{ stream: true, heads: true, expansion: 3 }, 67],
    [{ heads: true }, 64],
  ];

  it.each(MODELS)("leaves transformers' logits of %s, with and without expansion", async (name) => {
    const source = tinyModel(name);
    for (const [rotation, width] of ROTATIONS) {
      const { output } = await quantizeTiny(source, { recipe: { ...FLOAT_RECIPE, rotation } });
      const logits = await (await load(output)).logits(TINY_PROMPT);
      const rows = expected[name].positions.flatMap((at) => [...logits.subarray(at * 263, (at + 1) * 263)]);
      const reference = expected[name].logits.flat();
      expect(largestGap(rows, reference) / rangeOf(reference)).toBeLessThan(1e-4);
      const projections = (await inspect(output)).layers.filter(({ role }) => role === 'block');
      expect([projections[0].shape[1], projections.at(-1)!.shape[0]]).toEqual([width, width]);
    }
  });

  it('spreads a loud channel of the residual stream, which ruins plain 4-bit activations', async () => {
    const edit = (tensors) => {
      const { data } = tensors.get('model.embed_tokens.weight');
      for (let at = 5; at < data.length; at += 64) data[at] += 4;
    };
    const source = tinyModel('llama', {}, { edit });
    const errorOf = async (stream: boolean) => {
      const recipe = {
        extends: 'rtn',
        weights: { bits: 8 },
        activations: { format: 'integer', bits: 4 },
        rotation: { stream },
      };
      return divergenceOf((await quantizeTiny(source, { recipe })).output, source);
    };
    expect(await errorOf(true)).toBeLessThan(0.6 * (await errorOf(false)));
  });

  it('transforms at run time only the inputs that it has not rotated', async () => {
    const { output } = await quantizeTiny(tinyModel('llama'), {
      recipe: { extends: 'gbs', clipSearch: { method: 'none' }, rotation: { stream: true } },
    });
    const online = (await inspect(output)).layers.filter(
      ({ name, hadamard }) => hadamard && name.includes('.0.'),
    );
    expect(online.map(({ name }) => name.split('.').at(-1))).toEqual(['o_proj', 'down_proj']);
  });

  it('warns where an expansion costs more than another bit', async () => {
    const warningsOf = async (expansion: number) =>
      (
        await quantizeTiny(tinyModel('gpt2'), {
          recipe: { extends: 'rtn', rotation: { stream: true, expansion } },
        })
      ).warnings;
    expect(await warningsOf(16)).toEqual([]);
    expect(await warningsOf(17)).toEqual([expect.stringContaining('the limit is 16')]);
  });

  it('is refused where it cannot work', async () => {
    const source = tinyModel('gpt2');
    await expectFailure(
      quantizeTiny(source, { recipe: { rotation: { expansion: 8 } } }),
      'INVALID_RECIPE',
      'rotated residual stream',
    );
    const encoder = writeTinyEncoder(tempFolder(), Object.values(TINY_ENCODERS)[0]);
    const fisher = { extends: 'fp4', scales: { metric: 'fisher' } };
    for (const recipe of [{ rotation: { heads: true } }, { clipSearch: { method: 'gradual' } }, fisher])
      await expectFailure(quantizeTiny(encoder, { recipe, seqLen: 16 }), 'UNSUPPORTED_MODEL', 'decoder');
    await expectFailure(
      quantizeTiny(source, { recipe: { ...fisher, rotation: { heads: true } } }),
      'INVALID_RECIPE',
      'Fisher',
    );
    const huge = { rotation: { stream: true, expansion: 131_072 } };
    await expectFailure(quantizeTiny(source, { recipe: huge }), 'LIMIT_EXCEEDED', '131136');
    const { output } = await quantizeTiny(source, { recipe: { extends: 'rtn', rotation: { stream: true } } });
    const path = join(output, 'config.json');
    writeFileSync(path, readFileSync(path, 'utf8').replace(/"width": ?64/, '"width": 60'));
    await expectFailure(load(output), 'INVALID_CHECKPOINT', 'at least its width');
  });
});

describe('the gradual binary search', () => {
  it.each([0.03, 0.31, 0.5, 0.77, 1])('narrows in on a minimum at %f', async (best) => {
    expect(
      Math.abs((await searchRatio(async (ratio) => Math.abs(ratio - best), 0.01)) - best),
    ).toBeLessThanOrEqual(0.01);
  });

  it('tries left and right in turn, as the paper does', async () => {
    const tried: number[] = [];
    await searchRatio(async (ratio) => (tried.push(ratio), Math.abs(ratio - 0.7)), 0.3);
    expect(tried).toEqual([0.5, 0.25, 0.75, 0.625, 0.875]);
  });

  it.each(['gpt2', 'qwen3'])('gives each quantizer of %s a ratio, which beats not clipping', async (name) => {
    const source = tinyModel(name);
    const reports: Progress[] = [];
    const recipe = { extends: 'gbs', clipSearch: { metric: 'divergence', tokens: 512, heldOut: false } };
    const { output } = await quantizeTiny(source, {
      recipe,
      bits: 3,
      onProgress: (report) => reports.push(report),
    });
    const { layers, kv_cache: cache, kv_clips: clips } = manifestOf(output);
    const projections = Object.values<any>(layers).filter(({ activationGrid }) => activationGrid === 'int3');
    expect([projections.length, cache, Object.keys(clips).length]).toEqual([
      name === 'gpt2' ? 8 : 14,
      'int3',
      2,
    ]);
    // Seven levels suit a Gaussian best when they end at 1.95 deviations, and the largest of a row's 64 to 256
    // inputs is near 2.8. So a ratio lies near 0.7, or lower for the heavier tails after an activation function.
    expect(
      projections.filter(
        ({ bits, activationClip }) => bits !== 3 || !(activationClip > 0.3 && activationClip < 0.9),
      ),
    ).toEqual([]);
    const searched = reports.filter(({ stage }) => stage === 'search');
    expect([searched.length, searched[0].done, searched.at(-1)!.done]).toEqual([13, 0, searched[0].total]);

    const fixed = { extends: 'gbs', clipSearch: { method: 'none' }, activations: { clip: 1 } };
    const unclipped = (await quantizeTiny(source, { recipe: fixed, bits: 3 })).output;
    expect(await divergenceOf(output, source)).toBeLessThan(0.9 * (await divergenceOf(unclipped, source)));
  });

  it('lowers the perplexity of the text that it searches on', async () => {
    const source = tinyModel('llama');
    const calibration = { text: readFileSync(SAMPLE_TEXT, 'utf8').slice(0, 250) };
    const perplexityOf = async (method: string) => {
      const recipe = { extends: 'gbs', clipSearch: { method, heldOut: false } };
      const { output } = await quantizeTiny(source, { recipe, calibration, samples: 1, seqLen: 256 });
      return (await evaluate({ model: output, text: calibration })).perplexity!;
    };
    expect(await perplexityOf('gradual')).toBeLessThan(0.9 * (await perplexityOf('none')));
  });

  it('never ends worse than its start on held-out text, where the plain search does', async () => {
    const source = tinyModel('llama');
    // Of two windows, the second is held out.
    const text = readFileSync(SAMPLE_TEXT, 'utf8').slice(0, 24);
    const made = async (changes) => {
      // At 8 bits, clipping has little to gain.
      const recipe = { extends: 'gbs', weights: { bits: 8 }, activations: { clip: 1 }, ...changes };
      return (await quantizeTiny(source, { recipe, calibration: { text }, samples: 2, seqLen: 12 })).output;
    };
    const unsearched = { clipSearch: { method: 'none' } };
    const reference = await made({
      ...unsearched,
      activations: { format: 'float' },
      kvCache: { format: 'float32' },
    });
    const lossOf = async (changes) =>
      (await evaluate({ model: await made(changes), reference, text: { text: text.slice(12) } }))
        .klDivergence!;
    const start = await lossOf(unsearched);
    expect(await lossOf({ clipSearch: { metric: 'divergence', heldOut: false } })).toBeGreaterThan(start);
    expect(await lossOf({ clipSearch: { metric: 'divergence' } })).toBeLessThanOrEqual(start);
  });

  it('stops when it is aborted', async () => {
    const controller = new AbortController();
    const onProgress = ({ stage }: Progress) => stage === 'search' && controller.abort();
    await expect(
      quantizeTiny(tinyModel('gpt2'), { recipe: 'gbs', onProgress, signal: controller.signal }),
    ).rejects.toThrow('abort');
  });
});

describe('a packed KV cache', () => {
  it('is an option of any model, and loses about 6 dB for each bit that it saves', async () => {
    const source = tinyModel('qwen3');
    const exact = await (await load(source)).logits(TINY_PROMPT);
    const errors = [];
    for (const kvCache of ['int8', 'int4', 'int3'])
      errors.push(relativeError(await (await load(source, { kvCache })).logits(TINY_PROMPT), exact));
    // The queries are rounded to INT8 too, which moves the scores as much as the keys' rounding does.
    const cache = rangeNoise(8, 32) + symmetricNoise(127, 32);
    await expectPredictedError(
      source,
      'qwen3',
      { layers: () => 0, embedding: 0, head: 0, cache },
      { kvCache: 'int8' },
    );
    expect(errors[1] / errors[0]).toBeGreaterThan(7);
    expect(errors[2] / errors[1]).toBeGreaterThan(1.5);
    expect(errors[2] / errors[0]).toBeLessThan(255 / 7);
    expect(await divergenceOf(source, source, { kvCache: 'int3' })).toBeGreaterThan(1e-3);
    await expectFailure(load(source, { kvCache: 'int5' }), 'INVALID_ARGUMENT', 'kvCache');
  });

  it("takes under 30% of float16's memory at 4 bits", async () => {
    const source = tinyModel('llama', { head_dim: 64 });
    const bytesOf = async (kvCache: string) => (await load(source, { kvCache })).stats().maxCacheBytes;
    expect((await bytesOf('int4')) / (await bytesOf('float16'))).toBe((4 * 64 + 32) / (16 * 64));
  });

  it('generates the same tokens alone and among others', async () => {
    const model = await load(tinyModel('mistral'), { kvCache: 'int4' });
    const generate = (length: number) =>
      collect(model.generate(TINY_PROMPT.slice(0, length), { maxTokens: 40, ignoreEos: true }));
    const together = await Promise.all([70, 3, 31].map(generate));
    expect([await generate(70), await generate(3), await generate(31)]).toEqual(together);
  });
});
