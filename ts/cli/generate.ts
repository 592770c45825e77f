import { loadModel, type LoadOptions } from '../inference/model.js';
import { checkGenerateOptions, type GenerateOptions } from '../inference/generation.js';
import type { Invocation } from './command.js';

export interface GenerateFlags extends GenerateOptions, Pick<LoadOptions, 'kvCache'> {
  prompt: string;
  chat?: boolean;
}

export interface GenerateResult {
  /** Without the prompt. */
  text: string;
  tokens: number[];
  finishReason: 'stop' | 'length';
  /** After the first token. Null if there was no second. */
  tokensPerSecond: number | null;
  warnings: string[];
}

/** Streams the text to standard output, unless JSON was asked for. */
export async function runGenerate({
  model: source,
  flags,
  engine,
  job,
  json,
  endProgress,
}: Invocation<GenerateFlags>): Promise<GenerateResult> {
  const { prompt: given, chat, kvCache, ...options } = flags;
  const prompt = chat ? [{ role: 'user', content: given }] : given;
  checkGenerateOptions(options);
  const model = await loadModel(source, { ...engine, ...job, kvCache, maxBatch: 1, onWarning: () => {} });
  endProgress();
  const result: GenerateResult = {
    text: '',
    tokens: [],
    finishReason: 'length',
    tokensPerSecond: null,
    warnings: [...model.warnings],
  };
  let firstAt: number | undefined;
  try {
    for await (const { token, text, finishReason } of model.generate(prompt, {
      ...(chat && model.recommendedSampling),
      ...options,
      signal: job.signal,
    })) {
      if (firstAt !== undefined)
        result.tokensPerSecond = (1000 * result.tokens.length) / (performance.now() - firstAt);
      firstAt ??= performance.now();
      result.tokens.push(token);
      result.text += text;
      result.finishReason = finishReason ?? result.finishReason;
      if (!json) process.stdout.write(text);
    }
    return result;
  } finally {
    await model.dispose();
  }
}
