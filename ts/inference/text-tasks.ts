// What a model answers for a whole text: its vector, the logits of its labels, or its score against a query.
import { checkChoice, checkOptions, invalidArgument } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import type { Encoded, Tokenizer } from '../io/tokenizer.js';
import type { SentenceSettings } from '../models/sentence-settings.js';
import type { DenseLayers } from '../runtime/dense-layers.js';
import type { Architecture } from '../runtime/graph.js';
import { finished, pool } from '../runtime/pooling.js';
import type { SchedulerLimits } from './policy.js';
import type { Scheduler } from './scheduler.js';
import { checkInputs, checkTexts, InputEncoder, type TextInput } from './text-inputs.js';
import { TextQueue } from './text-queue.js';

export interface TextOptions {
  /** The name of one of the model's `prompts`, such as `query`. Defaults to the one that the checkpoint chooses, if any. */
  promptName?: string;
  /** Text to put before each input, in place of such a prompt. */
  prompt?: string;
  /** Is told how many tokens are read, some texts at a time. */
  onTokens?: (count: number) => void;
  signal?: AbortSignal;
}

export type Task = 'generate' | 'logits' | 'embed' | 'classify' | 'rerank';

export function tasksOf({ kind, classifier }: Architecture, sentences?: SentenceSettings): Task[] {
  if (classifier) return classifier.labels.length === 1 ? ['classify', 'rerank'] : ['classify'];
  const own: Task[] = sentences ? [sentences.verdicts ? 'rerank' : 'embed'] : [];
  return kind === 'decoder' ? ['generate', 'logits', ...own] : own;
}

export class TextTasks {
  readonly #queue: TextQueue;
  /** For a text that comes in one piece. */
  #rows = new Float32Array(0);

  constructor(
    private readonly scheduler: Scheduler,
    limits: SchedulerLimits,
    private readonly architecture: Architecture,
    private readonly settings: SentenceSettings,
    private readonly dense: DenseLayers,
  ) {
    this.#queue = new TextQueue(limits);
  }

  async embed(tokenizer: Tokenizer, given: readonly string[], options: TextOptions): Promise<Float32Array[]> {
    const [encoder, texts] = [this.#encoder(tokenizer, options), checkTexts('text', given)];
    const skipped = this.settings.poolsPrompt ? 0 : await encoder.promptTokens(options.signal);
    return this.#queue.run(encoder, texts, options.signal, async (encoded, signal) =>
      finished(await this.dense.apply(await this.#pooled(encoded, skipped, signal)), this.settings),
    );
  }

  async classify(
    tokenizer: Tokenizer,
    inputs: readonly TextInput[],
    options: TextOptions,
  ): Promise<Float32Array[]> {
    const { token, padToken } = this.architecture.classifier!;
    const encoder = this.#encoder(tokenizer, options);
    return this.#queue.run(encoder, checkInputs(inputs), options.signal, async ({ ids, types }, signal) => {
      const row =
        token === 'first'
          ? 0
          : Math.max(
              0,
              ids.findLastIndex((id) => id !== padToken),
            );
      let logits: Float32Array;
      await this.scheduler.readOutputs(
        { tokens: ids, types },
        signal,
        (rows) => (logits = rows.rowRange(row, 1).read()),
      );
      return logits!;
    });
  }

  async rerank(
    tokenizer: Tokenizer,
    query: string,
    documents: readonly string[],
    options: TextOptions,
  ): Promise<number[]> {
    if (typeof query !== 'string') throw invalidArgument('the query', 'a string', query);
    const pairs = checkTexts('document', documents).map((document) => [query, document] as const);
    const { verdicts } = this.settings;
    if (!verdicts) return (await this.classify(tokenizer, pairs, options)).map(([score]) => score!);
    return this.#queue.run(
      this.#encoder(tokenizer, options),
      pairs,
      options.signal,
      async ({ ids }, signal) => {
        let score: number;
        await this.scheduler.readOutputs({ tokens: ids, reads: 'last-logits' }, signal, (row) => {
          const logitOf = (id?: number): number => (id === undefined ? 0 : row.columnRange(id, 1).read()[0]!);
          score = logitOf(verdicts.yes) - logitOf(verdicts.no);
        });
        return score!;
      },
    );
  }

  #encoder(tokenizer: Tokenizer, options: TextOptions): InputEncoder {
    checkOptions(options, ['promptName', 'prompt', 'onTokens', 'signal']);
    const { prompts, prompt: usual } = this.settings;
    const { promptName, prompt } = options;
    if (promptName !== undefined && prompt !== undefined)
      throw new LowbitError('INVALID_ARGUMENT', 'Expected either promptName or prompt, but got both.');
    if (prompt !== undefined && typeof prompt !== 'string')
      throw invalidArgument('prompt', 'a string', prompt);
    const names = Object.keys(prompts);
    if (promptName !== undefined && names.length === 0)
      throw invalidArgument('promptName', 'absent for a model without prompts', promptName);
    const named = promptName === undefined ? usual : prompts[checkChoice('promptName', promptName, names)]!;
    return new InputEncoder(tokenizer, this.settings, prompt ?? named, options.onTokens);
  }

  /** A decoder's rows may come in several pieces. */
  async #pooled({ ids: tokens }: Encoded, skipped: number, signal: AbortSignal): Promise<Float32Array> {
    const reads = this.architecture.kind === 'decoder' ? 'hidden' : undefined;
    let [gathered, vector] = [] as (Float32Array | undefined)[];
    await this.scheduler.readOutputs({ tokens, reads }, signal, (rows, position) => {
      const length = tokens.length * rows.columns;
      const isWhole = rows.rows === tokens.length;
      if (isWhole && this.#rows.length < length) this.#rows = new Float32Array(length);
      const all = isWhole ? this.#rows.subarray(0, length) : (gathered ??= new Float32Array(length));
      rows.read(all.subarray(position * rows.columns, (position + rows.rows) * rows.columns));
      if (position + rows.rows === tokens.length) vector = pool(all, rows.columns, this.settings, skipped);
    });
    return vector!;
  }
}
