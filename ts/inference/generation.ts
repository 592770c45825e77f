// One completion, as the scheduler sees it.
import type { Sampler } from '../native/jobs.js';
import type { Choice } from './choices.js';
import { type Drafter, LONGEST_DRAFT } from './drafts.js';
import type { GenerationSettings } from './generate-options.js';
import type { Guide } from './grammar/guides.js';
import type { GeneratedToken } from './pieces.js';
import type { Sharing } from './prefix-cache.js';
import type { Reply } from './reply.js';
import type { SamplingRequest } from './scheduler.js';

export interface GenerationParts {
  settings: GenerationSettings;
  /** Among the prompt's completions. */
  index: number;
  endTokens: readonly number[];
  reply: Reply;
  sharing?: Sharing;
  guide?: Guide;
  drafter?: Drafter;
  /** As in `PassCost`. */
  weightRows: number;
}

/** Where pieces go. */
export interface Outlet {
  /** False if the reader is so far behind that the completion should pause. */
  put(piece: GeneratedToken, from: Generation): boolean;
  fail(error: unknown): void;
}

export class Generation implements SamplingRequest {
  readonly wantsLogits = false;
  readonly sharing: Sharing | undefined;
  draft: readonly number[] = [];
  outlet!: Outlet;
  readonly #promptLength: number;
  #made = 0;
  #cachedTokens = 0;

  constructor(
    readonly tokens: number[],
    private readonly parts: GenerationParts,
  ) {
    this.#promptLength = tokens.length;
    this.sharing = parts.sharing;
  }

  guess(decoding: number): Promise<void> | undefined {
    const { drafter, settings, weightRows } = this.parts;
    const most = Math.min(LONGEST_DRAFT, settings.maxTokens - this.#made - 1);
    const draft = drafter?.propose(this.tokens, most, { weightRows, decoding }) ?? [];
    if (draft instanceof Promise) return draft.then((tokens) => void (this.draft = tokens));
    this.draft = draft;
    return undefined;
  }

  samplers(draft: readonly number[]): Sampler[] | Promise<Sampler[]> {
    const { settings, index, guide } = this.parts;
    const samplers = Array.from({ length: draft.length + 1 }, (_, drafted) => ({
      ...settings.sampler(this.tokens, this.#promptLength, index, draft.slice(0, drafted)),
      alternatives: settings.logprobs,
    }));
    return (
      guide
        ?.masks(draft)
        .then((masks) => samplers.map((sampler, row) => ({ ...sampler, mask: masks[row] }))) ?? samplers
    );
  }

  onToken(choice: Choice, reused: number): 'continue' | 'pause' | 'done' {
    const { settings, index, endTokens, reply, guide } = this.parts;
    if (this.#made++ === 0) this.#cachedTokens = reused;
    this.draft = [];
    guide?.accept(choice.token);
    const ended = !settings.ignoreEos && endTokens.includes(choice.token);
    const ending = ended ? 'stop' : this.#made >= settings.maxTokens ? 'length' : undefined;
    const piece: GeneratedToken = { ...choice, ...reply.push(choice.token, ending) };
    if (settings.n !== undefined) piece.index = index;
    if (!piece.finishReason) return this.outlet.put(piece, this) ? 'continue' : 'pause';
    piece.usage = {
      promptTokens: this.#promptLength,
      cachedTokens: this.#cachedTokens,
      completionTokens: this.#made,
    };
    this.outlet.put(piece, this);
    this.release();
    return 'done';
  }

  fail(error: unknown): void {
    this.outlet.fail(error);
    this.release();
  }

  /** Harmless twice. */
  release(): void {
    this.parts.guide?.close();
    this.parts.drafter?.close?.();
  }
}
