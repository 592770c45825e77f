import { beforeEach, describe, expect, it, vi } from 'vitest';
import { evaluate, finetune } from '../../ts/index.js';
import { PRESETS } from '../../ts/recipes/presets.js';
import fixtures from '../fixtures/tiny-logits.json';
import { expectFailure } from '../support/failure.js';
import { collect, load, newOutput, quantizeTiny, SAMPLE_TEXT, tinyModel } from '../support/models.js';
import { largestGap, rangeOf, relativeError } from '../support/numbers.js';
import { writeLayout } from '../support/saved-layouts.js';
import { tempFolder } from '../support/temp.js';
import { TINY_ENCODERS, writeTinyEncoder } from '../support/tiny-encoders.js';
import { TINY_PROMPT } from '../support/tiny-models.js';

const QUICK = { gbs: { clipSearch: { metric: 'divergence', tokens: 128, tolerance: 0.3 } } };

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

  it.each([
    ['mixtral', 'experts'],
    ['qwen3.5', 'the delta rule'],
    ['gpt-oss', 'attention sinks'],
  ])('%s is refused by name, and `auto` takes the CPU for it', async (name, cause) => {
    const model = writeLayout(tempFolder(), name);
    const jobs = [
      async (device) => (await load(model, { device })).logits([1, 2, 3]),
      (device) => evaluate({ model, text: SAMPLE_TEXT, context: 8, windows: 1, device }),
      async (device) => (await quantizeTiny(model, { samples: 1, device })).bytes,
      async (device) =>
        (await finetune({ model, output: newOutput(), text: SAMPLE_TEXT, steps: 1, seqLen: 8, device }))
          .losses,
    ];
    for (const job of jobs) {
      await expectFailure(job('cuda'), 'DEVICE_UNAVAILABLE', cause);
      expect(await job('auto')).toEqual(await job('cpu'));
    }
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
      const model = tinyModel(name, { num_hidden_layers: 1, n_layer: 1 });
      const { output } = await quantizeTiny(model, {
        recipe: { extends: preset, ...QUICK[preset] },
        samples: 1,
        device: 'cpu',
      });
      await expectSameLogits(output);
      const [actual, expected] = await onBoth(output, (loaded) =>
        collect(loaded.generate([7], { maxTokens: 2, ignoreEos: true })),
      );
      expect(actual).toEqual(expected);
    },
  );

  it.each(['int8', 'int4', 'int3'])("a cache of %s gives the CPU's logits", async (kvCache) => {
    await expectSameLogits(tinyModel('llama'), { kvCache });
  });

  it('calibration gives a model as good as the CPU does', async () => {
    const reference = tinyModel('llama', { num_hidden_layers: 1 });
    const divergences: number[] = [];
    for (const device of ['cuda', 'cpu']) {
      const { output } = await quantizeTiny(reference, { device, samples: 9, seqLen: 32 });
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
    expect(relativeError(actual.losses, expected.losses)).toBeLessThan(1e-3);
  });
});
