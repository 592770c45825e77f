import { beforeEach, describe, expect, it, vi } from 'vitest';
import { evaluate, finetune } from '../../ts/index.js';
import { PRESETS } from '../../ts/recipes/presets.js';
import fixtures from '../fixtures/tiny-logits.json';
import { expectFailure } from '../support/failure.js';
import {
  collect,
  load,
  newOutput,
  piecesOf,
  quantizeTiny,
  SAMPLE_TEXT,
  tinyModel,
} from '../support/models.js';
import { largestGap, rangeOf, relativeError } from '../support/numbers.js';
import { pictureModel } from '../support/pictures.js';
import { drawnPng } from '../support/tiny-pictures.js';
import { writeLayout } from '../support/saved-layouts.js';
import { tempFolder } from '../support/temp.js';
import { TINY_ENCODERS, writeTinyEncoder } from '../support/tiny-encoders.js';
import { TINY_PROMPT } from '../support/tiny-models.js';

const QUICK = { gbs: { clipSearch: { metric: 'divergence', tokens: 128, tolerance: 0.3 } } };

/** In every product, and so with the CPU's bits. */
const IN_INTEGERS = ['default', 'best', 'trellis', 'w4a4', 'gbs', 'zipper'];

function onBoth(folder: string, use, options = {}): Promise<any[]> {
  return Promise.all(['cuda', 'cpu'].map(async (device) => use(await load(folder, { ...options, device }))));
}

/**
 * Float sums differ in their last bits, which now and then moves a value to the next half or INT8 level. The bound
 * allows for that, and is a hundredth of what quantizing costs these models.
 */
async function expectSameLogits(folder: string, options = {}) {
  // Enough tokens for the tiled kernels.
  const [actual, expected] = await onBoth(folder, (model) => model.logits(TINY_PROMPT.slice(0, 18)), options);
  expect(relativeError(actual, expected)).toBeLessThan(1e-3);
}

/** The second prompt goes on from the first, whose repeats invite drafts. */
async function twoTurns(model) {
  const prompt = Array.from({ length: 36 }, (_, at) => 5 + (at % 4));
  const options = { maxTokens: 5, ignoreEos: true, logitBias: { 5: 3, 6: 3, 7: 3, 8: 3 } };
  const { tokens } = await collect(model.generate(prompt, options));
  const pieces = await piecesOf(model.generate([...prompt, ...tokens, 9], options));
  return {
    tokens: [...tokens, ...pieces.map(({ token }) => token)],
    cached: pieces.at(-1).usage.cachedTokens,
  };
}

describe('on the device', () => {
  // Values on the edge of a level then fall the same way on every processor.
  beforeEach(() => {
    vi.stubEnv('LOWBIT_ISA', 'scalar');
    return () => vi.unstubAllEnvs();
  });

  it.each(['gpt2', 'llama', 'mistral', 'qwen2', 'qwen3'])(
    "%s generates the CPU's tokens, in a batch",
    async (name) => {
      // The first grows into another page, which moves the device's cache.
      const prompts = [TINY_PROMPT.slice(0, 30), [5]];
      const [actual, expected] = await onBoth(tinyModel(name), (model) =>
        Promise.all(
          prompts.map((prompt) => collect(model.generate(prompt, { maxTokens: 4, ignoreEos: true }))),
        ),
      );
      expect(actual).toEqual(expected);
    },
  );

  it.each(['gpt2', 'llama-biases', 'llama-head-dim', 'qwen2-window', 'qwen3'])(
    "%s gives transformers' logits",
    async (name) => {
      const logits = await (await load(tinyModel(name))).logits(TINY_PROMPT);
      const rows = fixtures[name].positions.flatMap((position) => [
        ...logits.subarray(position * 263, (position + 1) * 263),
      ]);
      expect(largestGap(rows, fixtures[name].logits.flat()) / rangeOf(rows)).toBeLessThan(1e-4);
    },
  );

  it.each([
    ['phi3-long', (model) => model.logits(TINY_PROMPT.slice(0, 42))],
    ['gemma3-capped', (model) => model.logits(TINY_PROMPT.slice(0, 12))],
    ['gemma4', (model) => model.logits(TINY_PROMPT.slice(0, 12))],
    ['mpnet', async (model) => (await model.embed(['a \x01 pad token']))[0]],
    ['gemma3-embedder', async (model) => (await model.embed(['a text']))[0]],
    ['bert-reranker', (model) => model.rerank('which?', ['this one', 'that'])],
  ])("%s gives the CPU's outputs", async (name, use) => {
    const [actual, expected] = await onBoth(writeLayout(tempFolder(), name), use);
    expect(relativeError(actual, expected)).toBeLessThan(1e-4);
  });

  it("frees a window's old pages, with the CPU's tokens", async () => {
    const [actual, expected] = await onBoth(writeLayout(tempFolder(), 'gemma3'), (model) =>
      collect(model.generate(TINY_PROMPT.slice(0, 39), { maxTokens: 4, ignoreEos: true })),
    );
    expect(actual).toEqual(expected);
  });

  it.each(['mixtral', 'qwen3.5-moe', 'gpt-oss'])("%s gives the CPU's logits and tokens", async (name) => {
    const [actual, expected] = await onBoth(writeLayout(tempFolder(), name), async (model) => [
      await model.logits(TINY_PROMPT.slice(0, 9)),
      await collect(model.generate([5, 6], { maxTokens: 3, ignoreEos: true })),
    ]);
    expect(relativeError(actual[0], expected[0])).toBeLessThan(1e-4);
    expect(actual[1]).toEqual(expected[1]);
  });

  it.each([
    ['mixtral', { cpuExperts: true }],
    ['mixtral', { cpuExperts: true, cpuLayers: 1 }],
    ['qwen3.5-moe', { cpuLayers: 1 }],
    ['gemma3', { cpuLayers: 2 }],
  ])("%s with %j gives the CPU's tokens, also from the prefix cache", async (name, placement) => {
    const [actual, expected] = await onBoth(writeLayout(tempFolder(), name), twoTurns, placement);
    expect(actual).toEqual(expected);
  });

  it('refuses to part layers that share their keys, or to keep more layers than there are', async () => {
    const model = writeLayout(tempFolder(), 'gemma4');
    await expectFailure(load(model, { cpuLayers: 1 }), 'INVALID_ARGUMENT', 'keys and values');
    await expectFailure(load(model, { cpuLayers: 99 }), 'INVALID_ARGUMENT', 'cpuLayers');
  });

  it('the prefix cache, drafts and a constraint change no token', async () => {
    const { output } = await quantizeTiny(tinyModel('llama'), { device: 'cpu' });
    const plain = await twoTurns(await load(output, { prefixCache: false, draft: false }));
    const quick = await twoTurns(await load(output));
    expect(quick.tokens).toEqual(plain.tokens);
    // More than whole pages.
    expect(quick.cached).toBeGreaterThan(32);
    const texts = await onBoth(output, (model) => collect(model.generate([3], { regex: '[ab]{3}c' })));
    expect(texts[0]).toEqual({ ...texts[1], text: expect.stringMatching(/^[ab]{3}c$/) });
  });

  it.each(['resnet-basic', 'deit-distilled'])("%s gives the CPU's logits for a picture", async (name) => {
    const [folder, image] = [pictureModel(name), await drawnPng([40, 33])];
    const [actual, expected] = await onBoth(folder, async (model) => (await model.classify([image]))[0]);
    expect(relativeError(actual, expected)).toBeLessThan(1e-4);
  });

  it("BERT gives the CPU's vectors, for texts of different lengths", async () => {
    const folder = writeTinyEncoder(tempFolder(), TINY_ENCODERS.bert);
    const vectors = await onBoth(folder, async (model) =>
      (await model.embed(['A', 'bridge over a river, and a long road'])).flatMap((vector) => [...vector]),
    );
    expect(relativeError(vectors[0], vectors[1])).toBeLessThan(1e-5);
  });

  it.each([...PRESETS.keys()].flatMap((preset) => ['gpt2', 'llama'].map((name) => [preset, name])))(
    "%s gives the CPU's logits for %s, and generates",
    async (preset, name) => {
      const model = tinyModel(name, name === 'gpt2' ? { n_layer: 1 } : { num_hidden_layers: 1 });
      const { output } = await quantizeTiny(model, {
        recipe: { extends: preset, ...QUICK[preset] },
        samples: 1,
        device: 'cpu',
      });
      const prompt = TINY_PROMPT.slice(0, 18);
      const floats = await (await load(model, { device: 'cpu' })).logits(prompt);
      const [actual, expected] = await onBoth(output, (loaded) => loaded.logits(prompt));
      // Operands of 16 bits move some activations to the next level, which makes the noise other and not larger.
      expect(relativeError(actual, floats) / relativeError(expected, floats)).toBeLessThan(1.15);
      expect(relativeError(actual, expected)).toBeLessThan(0.06);
      if (IN_INTEGERS.includes(preset)) await expectSameLogits(output, { kvCache: 'float32' });
      const { tokens } = await collect((await load(output)).generate(prompt.slice(0, 3), { maxTokens: 1 }));
      const third = actual.subarray(2 * 263, 3 * 263);
      expect(tokens).toEqual([third.indexOf(Math.max(...third))]);
    },
  );

  it.each(['int8', 'int4', 'int3'])("a cache of %s gives the CPU's logits", async (kvCache) => {
    await expectSameLogits(tinyModel('llama'), { kvCache });
  });

  it('calibration gives a model as good as the CPU does', async () => {
    const reference = tinyModel('llama', { num_hidden_layers: 1 });
    const divergences: number[] = [];
    for (const device of ['cuda', 'cpu']) {
      const { output } = await quantizeTiny(reference, { device, samples: 9, seqLen: 32, bits: 3 });
      const text = { text: SAMPLE_TEXT, context: 64, windows: 16 };
      divergences.push((await evaluate({ model: output, reference, ...text, device: 'cpu' })).klDivergence!);
    }
    expect(Math.abs(Math.log(divergences[0] / divergences[1]))).toBeLessThan(0.1);
  });

  it("training gives the CPU's losses", async () => {
    const job = {
      model: tinyModel('llama', { num_hidden_layers: 1 }),
      text: SAMPLE_TEXT,
      steps: 3,
      seqLen: 12,
      batchSize: 1,
      learningRate: 1e-3,
    };
    const [actual, expected] = await Promise.all(
      (['cuda', 'cpu'] as const).map((device) => finetune({ ...job, output: newOutput(), device })),
    );
    expect(relativeError(actual.losses, expected.losses)).toBeLessThan(5e-3);
  });
});
