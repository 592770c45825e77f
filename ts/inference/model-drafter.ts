// Drafts from a smaller model, as a request in that model's scheduler that pauses after each draft.
import type { Sampler } from '../native/jobs.js';
import { type Drafter, NgramDrafter, type PassCost, payingLength } from './drafts.js';
import type { Sharing } from './prefix-cache.js';
import type { SamplingRequest, Scheduler } from './scheduler.js';

export interface DraftModel {
  scheduler: Scheduler;
  contextLength: number;
  /** Ids below this mean the same to both models. */
  sharedVocabulary: number;
  /** Of a token, over that of the larger model. */
  cost: number;
}

/** A repeat this long is a better guess than a small model's, and is free. */
const GOOD_REPEAT = 3;
const USUAL_CHANCE = 0.7;
/** What is left of earlier observations after each pass. A model that has been given up on is thus tried again. */
const MEMORY = 0.95;

export class ModelDrafter implements Drafter, SamplingRequest {
  readonly wantsLogits = false;
  readonly tokens: number[] = [];
  readonly #repeats = new NgramDrafter();
  /** How many of `tokens` are the real sequence's. */
  #known = 0;
  #goal = 0;
  #hits = 0;
  #tries = 0;
  #hasFailed = false;
  #end: (() => void) | undefined;
  #notify: (() => void) | undefined;

  /** `samplerAfter` draws the same random numbers as the larger model will, so that sampled tokens often agree too. */
  constructor(
    private readonly model: DraftModel,
    private readonly samplerAfter: (tokens: readonly number[]) => Sampler,
    readonly sharing: Sharing | undefined,
  ) {}

  async propose(tokens: readonly number[], most: number, pass: PassCost): Promise<number[]> {
    const { scheduler, contextLength, sharedVocabulary, cost } = this.model;
    const repeat = this.#repeats.propose(tokens, most, pass);
    if (!this.#hasFailed) this.#follow(tokens);
    const chance = (this.#hits + 2 * USUAL_CHANCE) / (this.#tries + 2);
    const count = payingLength(Math.min(most, contextLength + 1 - tokens.length), () => chance, pass, cost);
    if (this.#hasFailed || repeat.length >= GOOD_REPEAT || count === 0) return repeat;

    this.#goal = tokens.length + count;
    try {
      if (this.#end) scheduler.resume(this);
      else this.#end = scheduler.submit(this);
    } catch {
      return repeat;
    }
    if (!this.#hasFailed) await new Promise<void>((resolve) => (this.#notify = resolve));
    const draft = this.tokens.slice(tokens.length);
    if (draft.some((token) => token >= sharedVocabulary)) this.close();
    return this.#hasFailed ? repeat : draft;
  }

  samplers(): Sampler[] {
    return [{ ...this.samplerAfter(this.tokens), biasedTokens: undefined, biases: undefined }];
  }

  onToken(): 'continue' | 'pause' {
    if (this.tokens.length < this.#goal) return 'continue';
    this.#notify?.();
    return 'pause';
  }

  /** The request goes on without this model. */
  fail(): void {
    this.close();
  }

  close(): void {
    this.#hasFailed = true;
    this.#end?.();
    this.#notify?.();
  }

  /** Takes back the wrong part of the last draft, and reads what has come since. */
  #follow(tokens: readonly number[]): void {
    let same = Math.min(this.#known, tokens.length - 1);
    while (same < tokens.length - 1 && this.tokens[same] === tokens[same]) same++;
    const hits = Math.max(0, same - this.#known);
    this.#hits = MEMORY * this.#hits + hits;
    this.#tries = MEMORY * this.#tries + hits + Number(same < this.tokens.length);
    this.model.scheduler.rewind(this, same);
    this.tokens.length = same;
    for (const token of tokens.slice(same)) {
      if (token >= this.model.sharedVocabulary) this.close();
      this.tokens.push(token);
    }
    this.#known = tokens.length;
    if (this.sharing) this.sharing.settled = tokens.length - 1;
  }
}
