// An interactive chat. Replies go to standard output, and reasoning and speeds to standard error.
import { createInterface } from 'node:readline';
import { LowbitError } from '../common/errors.js';
import type { ChatMessage } from '../inference/chat.js';
import { checkGenerateOptions, type GenerateOptions } from '../inference/generate-options.js';
import { loadModel, type LoadOptions } from '../inference/load-model.js';
import type { Model } from '../inference/model.js';
import { type Invocation, showWarning } from './command.js';

export interface ChatFlags
  extends GenerateOptions, Pick<LoadOptions, 'kvCache' | 'draft' | 'cpuExperts' | 'cpuLayers'> {
  system?: string;
}

/** The part of the context that is kept free for a reply. */
const REPLY_SHARE = 0.25;

/** Without its oldest turns, if it has grown too long. */
async function fitted(
  model: Model,
  system: readonly ChatMessage[],
  turns: readonly ChatMessage[],
): Promise<ChatMessage[]> {
  const room = (1 - REPLY_SHARE) * model.contextLength;
  let first = 0;
  while (
    first < turns.length - 1 &&
    (await model.encodeChat([...system, ...turns.slice(first)])).length > room
  )
    first += 2;
  if (first > 0) console.error(`[The context is full, so the ${first} oldest messages are left out.]`);
  return [...system, ...turns.slice(first)];
}

/** What has been said when the signal aborts is kept. */
async function replyTo(
  model: Model,
  messages: ChatMessage[],
  options: GenerateOptions,
  show: (text: string) => void,
): Promise<string> {
  const start = performance.now();
  let [reply, firstAt, isThinking] = ['', 0, false];
  try {
    for await (const { text, reasoning, usage, finishReason } of model.generate(messages, options)) {
      firstAt ||= performance.now();
      if (reasoning) process.stderr.write(reasoning);
      if (isThinking && text) process.stderr.write('\n\n');
      isThinking = !text && (isThinking || Boolean(reasoning));
      show(text);
      reply += text;
      if (!usage) continue;
      show('\n');
      const { completionTokens: made, promptTokens, cachedTokens } = usage;
      const rate =
        made > 1 ? `, ${((1000 * (made - 1)) / (performance.now() - firstAt)).toFixed(1)} tokens/s` : '';
      const wait = `first after ${((firstAt - start) / 1000).toFixed(2)} s; ${cachedTokens} of ${promptTokens} prompt tokens cached`;
      console.error(
        `[${made} tokens${rate}; ${wait}${finishReason === 'length' ? '; cut off at the limit' : ''}]`,
      );
    }
  } catch (error) {
    if (!options.signal?.aborted) throw error;
    show('\n');
  }
  return reply;
}

export async function runChat({
  model: source,
  flags,
  engine,
  job,
  json,
  endProgress,
}: Invocation<ChatFlags>): Promise<{ messages: ChatMessage[] } | undefined> {
  const { system: instructions, kvCache, draft, cpuExperts, cpuLayers, ...given } = flags;
  checkGenerateOptions(given);
  const model = await loadModel(source, {
    ...engine,
    ...job,
    kvCache,
    draft,
    cpuExperts,
    cpuLayers,
    maxBatch: 2,
    onWarning: showWarning,
  });
  endProgress();
  const system = instructions === undefined ? [] : [{ role: 'system', content: instructions }];
  const turns: ChatMessage[] = [];
  try {
    // A model without a template fails now, and not after the user has typed.
    await model.encodeChat([...system, { role: 'user', content: 'a' }]);
    const terminal = process.stdin.isTTY === true;
    const lines = createInterface({
      input: process.stdin,
      output: terminal ? process.stderr : undefined,
      terminal,
      signal: job.signal,
    });
    let replying: AbortController | undefined;
    lines.on('SIGINT', () => (replying ? replying.abort() : lines.close()));
    job.signal.addEventListener('abort', () => replying?.abort());
    if (terminal)
      console.error('/clear starts again, Ctrl-C stops a reply, and /exit or Ctrl-D ends the chat.');
    let isOpen = terminal;
    lines.on('close', () => (isOpen = false));
    if (isOpen) lines.prompt();
    for await (const line of lines) {
      job.signal.throwIfAborted();
      if (line.trim() === '/exit') break;
      if (line.trim() === '/clear') turns.length = 0;
      else if (line.trim() !== '') {
        const [asked, { signal }] = [{ role: 'user', content: line }, (replying = new AbortController())];
        const options = {
          maxTokens: Infinity,
          ...model.recommendedSampling,
          ...given,
          separateReasoning: true,
          signal,
        };
        try {
          const messages = await fitted(model, system, [...turns, asked]);
          const content = await replyTo(
            model,
            messages,
            options,
            (text) => void (json || process.stdout.write(text)),
          );
          turns.push(asked, { role: 'assistant', content });
        } catch (error) {
          if (!terminal || !(error instanceof LowbitError) || error.code !== 'LIMIT_EXCEEDED') throw error;
          console.error(error.message);
        }
        replying = undefined;
      }
      if (isOpen) lines.prompt();
    }
    job.signal.throwIfAborted();
    return json ? { messages: [...system, ...turns] } : undefined;
  } finally {
    process.stdin.destroy();
    await model.dispose();
  }
}
