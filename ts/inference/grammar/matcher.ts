// Follows one request's tokens through its grammar.
import { LowbitError } from '../../common/errors.js';
import { Automaton, DEAD } from './automaton.js';
import type { TokenTree } from './token-tree.js';

const MOST_MASKS = 128;
/** An automaton that has grown by so many bytes is started again. */
const MOST_GROWTH = 2 ** 24;

/** A grammar with what has been worked out about it. Requests with the same constraint share one. */
export class Masker {
  readonly #masks = new Map<number, Int32Array>();

  constructor(
    readonly automaton: Automaton,
    readonly tree: TokenTree,
  ) {}

  get isOvergrown(): boolean {
    return this.automaton.size > MOST_GROWTH;
  }

  after(state: number, token: number): number {
    const spelling = this.tree.spellings[token];
    this.automaton.allowWork();
    return spelling ? this.automaton.after(state, Buffer.from(spelling, 'latin1')) : DEAD;
  }

  maskAt(exact: number): Int32Array {
    this.automaton.allowWork();
    const state = this.#masks.has(exact) ? exact : this.automaton.alike(exact, this.tree.depth);
    const mask = this.#masks.get(state) ?? this.tree.maskAt(this.automaton, state);
    this.#masks.delete(state);
    this.#masks.set(state, mask);
    if (this.#masks.size > MOST_MASKS) this.#masks.delete(this.#masks.keys().next().value!);
    return mask;
  }
}

export class Matcher {
  #masker: Masker;
  #state: number;
  #largest = MOST_GROWTH;
  readonly #tokens: number[] = [];

  constructor(masker: Masker) {
    this.#masker = masker;
    this.#state = masker.automaton.start;
  }

  accept(token: number): void {
    this.#tokens.push(token);
    this.#state = this.#masker.after(this.#state, token);
    if (this.#masker.automaton.size <= this.#largest) return;
    const masker = (this.#masker = new Masker(this.#masker.automaton.fresh(), this.#masker.tree));
    this.#state = this.#tokens.reduce((state, own) => masker.after(state, own), masker.automaton.start);
    this.#largest = MOST_GROWTH + 2 * masker.automaton.size;
  }

  /** For the next token, and for the one after each token of the draft, as far as the draft is allowed. */
  masks(draft: readonly number[] = []): Int32Array[] {
    const masks: Int32Array[] = [];
    for (
      let state = this.#state;
      state !== DEAD;
      state = this.#masker.after(state, draft[masks.length - 1] ?? -1)
    ) {
      const mask = this.#masker.maskAt(state);
      if (mask.every((word) => word === 0)) break;
      masks.push(mask);
    }
    if (masks.length > 0) return masks;
    throw new LowbitError(
      'UNSUPPORTED_MODEL',
      'The model has no token that could go on as the constraint asks.',
    );
  }
}
