import { addAbortSignal } from 'node:stream';
import { LowbitError } from '../common/errors.js';
import { decodeText } from '../io/encoding.js';
import { readJson } from '../io/json.js';
import { MAX_ENCODE_LENGTH } from '../io/tokenizer.js';
import { loadModel, type LoadOptions } from '../inference/load-model.js';
import { checkGenerateOptions, type GenerateOptions } from '../inference/generate-options.js';
import type { Invocation } from './command.js';

export interface GenerateFlags
  extends
    Omit<GenerateOptions, 'schema'>,
    Pick<LoadOptions, 'kvCache' | 'draft' | 'cpuExperts' | 'cpuLayers'> {
  prompt?: string;
  /** A file. */
  schema?: string;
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

async function readSchema(path: string): Promise<object> {
  return (await readJson(path, 'INVALID_ARGUMENT')) as object;
}

async function readPrompt(signal: AbortSignal): Promise<string> {
  const missing = new LowbitError('INVALID_ARGUMENT', 'Expected --prompt, or a prompt on standard input.');
  if (process.stdin.isTTY) throw missing;
  const chunks: Buffer[] = [];
  let bytes = 0;
  try {
    for await (const chunk of addAbortSignal(signal, process.stdin) as AsyncIterable<Buffer>) {
      if ((bytes += chunk.length) > MAX_ENCODE_LENGTH)
        throw new LowbitError('LIMIT_EXCEEDED', `Standard input holds more than ${MAX_ENCODE_LENGTH} bytes.`);
      chunks.push(chunk);
    }
  } catch (error) {
    throw signal.aborted ? signal.reason : error;
  }
  const text =
    bytes === 0
      ? ''
      : decodeText(Buffer.concat(chunks), 'Standard input', 'INVALID_TEXT').replace(/\r?\n$/, '');
  if (text === '') throw missing;
  return text;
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
  const { prompt: typed, chat, kvCache, draft, cpuExperts, cpuLayers, schema: schemaFile, ...rest } = flags;
  const options = { ...rest, schema: schemaFile === undefined ? undefined : await readSchema(schemaFile) };
  checkGenerateOptions(options);
  const given = typed ?? (await readPrompt(job.signal));
  const prompt = chat ? [{ role: 'user', content: given }] : given;
  const model = await loadModel(source, {
    ...engine,
    ...job,
    kvCache,
    draft,
    cpuExperts,
    cpuLayers,
    maxBatch: 1,
    onWarning: () => {},
  });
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
