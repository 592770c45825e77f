// How fast a model runs, through the calls that its users make.
import { loadModel } from '../inference/load-model.js';
import type { Model } from '../inference/model.js';
import type { EngineOptions } from '../native/engine.js';
import { median, sumOf } from '../common/numbers.js';
import type { JobOptions } from '../common/progress.js';
import type { ComparedModel } from './comparison.js';

type Speed = Pick<ComparedModel, 'tokensPerSecond' | 'promptTokensPerSecond'>;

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

async function encoderSpeed(model: Model, lines: readonly string[], signal?: AbortSignal): Promise<Speed> {
  const encoded = await Promise.all(lines.map((line) => model.encode(line)));
  const tokens = sumOf(encoded, ({ length }) => Math.min(length, model.contextLength));
  const tokensPerSecond = await rateOf(async () => {
    const start = performance.now();
    await model.embed(lines, { signal });
    return { tokens, start };
  });
  return { tokensPerSecond, promptTokensPerSecond: null };
}

/** `input` is a decoder's prompt, or an encoder's texts. */
export async function measureSpeed(
  folder: string,
  input: Int32Array | readonly string[],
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
