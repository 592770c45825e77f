// How fast a model runs, through the calls that its users make.
import { loadModel } from '../inference/load-model.js';
import type { Model } from '../inference/model.js';
import type { TextInput } from '../inference/text-inputs.js';
import type { EngineOptions } from '../native/engine.js';
import { median, sumOf } from '../common/numbers.js';
import type { JobOptions } from '../common/progress.js';
import type { ComparedModel } from './comparison.js';

type Speed = Pick<ComparedModel, 'tokensPerSecond' | 'promptTokensPerSecond' | 'imagesPerSecond'>;

const ROUNDS = 5;
const DECODED_TOKENS = 32;
const SHORT_PROMPT = 16;

/** The median rate. A first round warms the caches, and is not counted. */
async function rateOf(round: () => Promise<{ tokens: number; start: number }>): Promise<number> {
  const rates: number[] = [];
  for (let done = 0; done <= ROUNDS; done++) {
    const { tokens, start } = await round();
    rates.push((1000 * tokens) / (performance.now() - start));
  }
  return median(rates.slice(1));
}

async function decoderSpeed(model: Model, window: Int32Array, signal?: AbortSignal): Promise<Speed> {
  const short = window.subarray(0, Math.min(SHORT_PROMPT, model.contextLength >> 1));
  const tokensPerSecond = await rateOf(async () => {
    const arrivals: number[] = [];
    for await (const _ of model.generate(short, { maxTokens: DECODED_TOKENS + 1, ignoreEos: true, signal }))
      arrivals.push(performance.now());
    return { tokens: arrivals.length - 1, start: arrivals[0]! };
  });
  const promptTokensPerSecond = await rateOf(async () => {
    const start = performance.now();
    for await (const _ of model.generate(window, { maxTokens: 1, signal }));
    return { tokens: window.length, start };
  });
  return { tokensPerSecond, promptTokensPerSecond };
}

async function encoderSpeed(
  model: Model,
  inputs: readonly TextInput[],
  signal?: AbortSignal,
): Promise<Speed> {
  const timed = (count: number): Promise<number> =>
    rateOf(async () => {
      const start = performance.now();
      await (model.labels.length > 0
        ? model.classify(inputs, { signal })
        : model.embed(inputs as string[], { signal }));
      return { tokens: count, start };
    });
  if (model.vocabularySize === 0) {
    const imagesPerSecond = await timed(inputs.length);
    return {
      tokensPerSecond: imagesPerSecond * model.contextLength,
      promptTokensPerSecond: null,
      imagesPerSecond,
    };
  }
  const encoded = await Promise.all(inputs.map((input) => model.encode([input].flat().join(' '))));
  const tokensPerSecond = await timed(sumOf(encoded, ({ length }) => Math.min(length, model.contextLength)));
  return { tokensPerSecond, promptTokensPerSecond: null };
}

/** `input` is a decoder's prompt, or an encoder's texts or images. */
export async function measureSpeed(
  folder: string,
  input: Int32Array | readonly TextInput[],
  { threads, device, onProgress, signal }: EngineOptions & JobOptions,
): Promise<Speed> {
  const model = await loadModel(folder, {
    threads,
    device,
    onProgress,
    signal,
    imageCache: false,
    prefixCache: false,
    draft: false,
    onWarning: () => {},
  });
  try {
    return await (input instanceof Int32Array
      ? decoderSpeed(model, input, signal)
      : encoderSpeed(model, input, signal));
  } finally {
    await model.dispose();
  }
}
