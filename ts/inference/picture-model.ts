// A loaded image classifier. The images of all calls are decoded a few at a time, and share passes.
import pLimit, { type LimitFunction } from 'p-limit';
import { onAbort, unlessAborted } from '../common/abort.js';
import { checkOptions, invalidArgument } from '../common/arguments.js';
import { LowbitError, notFinite } from '../common/errors.js';
import { frameImage, type ImageInput } from '../io/images.js';
import type { OpenedModel } from '../models/open.js';
import { pictureOf } from '../models/pictures.js';
import type { Window } from '../runtime/batch.js';
import type { Network } from '../runtime/network.js';
import { ownPages, pagesNeeded } from '../runtime/page-pool.js';
import { disposed } from './loaded-model.js';
import type { Model, ModelStats } from './model.js';
import type { TokenStream } from './pieces.js';
import type { SchedulerLimits } from './policy.js';
import { queueFull } from './scheduler.js';
import type { TextInput } from './text-inputs.js';
import type { TextOptions } from './text-tasks.js';

interface Waiting {
  picture: Window;
  signal: AbortSignal;
  resolve(logits: Float32Array): void;
  reject(error: unknown): void;
}

/** Each thread takes whole pictures of a pass, and more than a few would only delay their answers. */
export function picturesPerPass({ maxBatch }: SchedulerLimits, threads: number): number {
  return Math.min(maxBatch, 2 * threads);
}

function checkImages(inputs: readonly unknown[]): ImageInput[] {
  if (!Array.isArray(inputs)) throw invalidArgument('the images', 'a list', inputs);
  return Array.from(inputs, (input: unknown, index) => {
    if (input instanceof Uint8Array || (typeof input === 'string' && input !== '')) return input;
    throw invalidArgument(`image ${index}`, "a file's path or its bytes", input);
  });
}

export class PictureModel implements Model {
  readonly contextLength: number;
  readonly vocabularySize = 0;
  readonly recommendedSampling = Object.freeze({});
  readonly prompts = Object.freeze({});
  readonly warnings: readonly string[];
  readonly labels: readonly string[];
  readonly #opened: OpenedModel;
  readonly #network: Network;
  readonly #limits: SchedulerLimits;
  readonly #passSize: number;
  /** Places for the pictures that are being decoded, wait or run. */
  readonly #inTurn: LimitFunction;
  readonly #waiting: Waiting[] = [];
  readonly #closing = new AbortController();
  #passes: Promise<void> | undefined;
  #running = 0;
  #calls = 0;
  #disposal: Promise<void> | undefined;

  constructor(opened: OpenedModel, network: Network, limits: SchedulerLimits) {
    [this.#opened, this.#network, this.#limits] = [opened, network, limits];
    this.contextLength = opened.architecture.context;
    this.warnings = opened.warnings;
    this.labels = Object.freeze([...opened.architecture.classifier!.labels]);
    const fitting = Math.floor(
      network.cache.capacity / pagesNeeded(network.cache.layout, { tokens: this.contextLength }),
    );
    this.#passSize = Math.min(picturesPerPass(limits, network.engine.threads), fitting || Infinity);
    this.#inTurn = pLimit(2 * this.#passSize);
  }

  async classify(
    inputs: readonly (TextInput | ImageInput)[],
    options: TextOptions = {},
  ): Promise<Float32Array[]> {
    this.#closing.signal.throwIfAborted();
    checkOptions(options, ['signal']);
    const images = checkImages(inputs);
    options.signal?.throwIfAborted();
    if (this.#calls >= this.#limits.maxBatch + this.#limits.maxQueue) throw queueFull(this.#limits);
    this.#calls++;
    // The first failure withdraws the call's other images.
    const failure = new AbortController();
    const { signal } = failure;
    const ignoring = [options.signal, this.#closing.signal].map((own) =>
      onAbort(own, () => failure.abort(own!.reason)),
    );
    const results = Array.from<Float32Array>({ length: images.length });
    let next = 0;
    const work = async (): Promise<void> => {
      for (let index = next++; index < images.length; index = next++)
        results[index] = await this.#inTurn(() => this.#logitsOf(images[index]!, `image ${index}`, signal));
    };
    try {
      await unlessAborted(Promise.all(Array.from({ length: this.#inTurn.concurrency }, work)), signal);
      return results;
    } finally {
      this.#calls--;
      failure.abort();
      for (const ignore of ignoring) ignore();
    }
  }

  generate(): TokenStream {
    return this.#refuse();
  }

  async logits(): Promise<never> {
    return this.#refuse();
  }

  async embed(): Promise<never> {
    return this.#refuse();
  }

  async rerank(): Promise<never> {
    return this.#refuse();
  }

  async encode(): Promise<never> {
    return this.#refuse();
  }

  async encodeChat(): Promise<never> {
    return this.#refuse();
  }

  decode(): never {
    return this.#refuse();
  }

  tokenBytes(): never {
    return this.#refuse();
  }

  stats(): ModelStats {
    const { capacity, pageBytes } = this.#network.cache;
    const load = { running: this.#running, waiting: this.#waiting.length };
    return { ...load, cacheBytes: 0, prefixBytes: 0, maxCacheBytes: capacity * pageBytes };
  }

  dispose(): Promise<void> {
    return (this.#disposal ??= this.#release());
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.dispose();
  }

  async #release(): Promise<void> {
    this.#closing.abort(disposed());
    await this.#passes;
    await this.#network.engine.close();
    this.#network.release();
  }

  #refuse(): never {
    this.#closing.signal.throwIfAborted();
    throw new LowbitError(
      'UNSUPPORTED_MODEL',
      `${this.#opened.checkpoint.folder} reads images, so it has classify() instead.`,
    );
  }

  async #logitsOf(image: ImageInput, name: string, signal: AbortSignal): Promise<Float32Array> {
    signal.throwIfAborted();
    const picture = pictureOf(this.#opened, await frameImage(image, this.#opened.preprocessing!, name));
    signal.throwIfAborted();
    return new Promise((resolve, reject) => {
      this.#waiting.push({ picture, signal, resolve, reject });
      this.#passes ??= this.#runPasses();
    });
  }

  async #runPasses(): Promise<void> {
    do {
      const taken = this.#waiting.splice(0, this.#passSize);
      const wanted = taken.filter(({ signal }) => !signal.aborted);
      this.#running = wanted.length;
      const failure = await this.#answer(wanted).catch((error: unknown) => error);
      // Those that have their answer are settled already.
      for (const { signal, reject } of taken) reject(failure ?? signal.reason);
    } while (this.#waiting.length > 0);
    [this.#passes, this.#running] = [undefined, 0];
  }

  async #answer(all: readonly Waiting[]): Promise<void> {
    if (all.length === 0) return;
    const { layout } = this.#network.cache;
    const outputs = this.#opened.architecture.classifier!.distilled ? 2 : 1;
    const { logits, done } = this.#network.forward(
      all.map(({ picture: tokens }, index) => {
        const pages = ownPages(layout, tokens.length, index * pagesNeeded(layout, { tokens: tokens.length }));
        return { tokens, pixels: tokens.pixels, position: 0, pages, outputs, fromStart: true };
      }),
    );
    await done;
    const { length } = this.labels;
    all.forEach(({ resolve, reject }, index) => {
      const [first, second] = Array.from({ length: outputs }, (_, token) =>
        logits
          .rowRange(index * outputs + token, 1)
          .columnRange(token * length, length)
          .read(),
      );
      const own = second ? first!.map((logit, label) => (logit + second[label]!) / 2) : first!;
      if (own.every(Number.isFinite)) resolve(own);
      else reject(notFinite('The tensor "logits"'));
    });
  }
}
