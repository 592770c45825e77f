// Guesses at the next tokens, which one pass then checks all at once. A wrong guess costs time, and changes nothing.

/** With the last real token, a draft fills the 8 rows that the few-token kernels take at once. */
export const LONGEST_DRAFT = 7;

export interface Drafter {
  /** At most `most` tokens, each of which is right with a chance of at least `worthwhile`. */
  propose(tokens: readonly number[], most: number, worthwhile: number): number[] | Promise<number[]>;
  close?(): void;
}

/**
 * A pass of `r` rows takes as long as `weightRows + r` rows' arithmetic, where `weightRows` stands for reading the
 * weights. So with `decoding` sequences, one more row pays if its chance of giving a token is above this.
 */
export function worthwhileChance(decoding: number, weightRows: number): number {
  return Math.min(0.95, decoding / (decoding + weightRows) + 0.1);
}

const LONGEST_MATCH = 16;

/** How often a repeat goes on for one more token, by its length so far, before the request has shown its own habits. */
const USUAL_CHANCES = [0, 0.12, 0.24, 0.36, 0.48, 0.56, 0.62, 0.68, 0.8, 0.92];
/** In observations. */
const WEIGHT_OF_USUAL = 5;

const classOf = (length: number): number => (length >= LONGEST_MATCH ? 9 : Math.min(length, 8));

/** The latest of the longest earlier occurrences of the sequence's end. */
function longestRepeat(tokens: readonly number[]): { end: number; length: number } {
  const last = tokens.length - 1;
  const best = { end: 0, length: 0 };
  for (let at = last - 1; at >= 0 && best.length < LONGEST_MATCH; at--) {
    let length = 0;
    while (length < LONGEST_MATCH && length <= at && tokens[at - length] === tokens[last - length]) length++;
    if (length > best.length) [best.end, best.length] = [at + 1, length];
  }
  return best;
}

/** Expects the text to go on as it did the last time. It learns from every guess, drafted or not. */
export class NgramDrafter implements Drafter {
  readonly #tries = USUAL_CHANCES.map(() => WEIGHT_OF_USUAL);
  readonly #hits = USUAL_CHANCES.map((chance) => chance * WEIGHT_OF_USUAL);
  #last = { position: 0, length: 0, guess: [] as number[] };

  propose(tokens: readonly number[], most: number, worthwhile: number): number[] {
    this.#learn(tokens);
    const { end, length } = longestRepeat(tokens);
    const period = tokens.length - end;
    const guess = Array.from(
      { length: length > 0 ? LONGEST_DRAFT + 1 : 0 },
      (_, at) => tokens[end + (at % period)]!,
    );
    this.#last = { position: tokens.length, length, guess };
    let count = 0;
    for (let chance = 1; count < Math.min(most, guess.length); count++) {
      const own = classOf(length + count);
      if ((chance *= this.#hits[own]! / this.#tries[own]!) < worthwhile) break;
    }
    return guess.slice(0, count);
  }

  #learn(tokens: readonly number[]): void {
    const { position, length, guess } = this.#last;
    for (let at = 0; at < Math.min(guess.length, tokens.length - position); at++) {
      this.#tries[classOf(length + at)]!++;
      if (tokens[position + at] !== guess[at]) return;
      this.#hits[classOf(length + at)]!++;
    }
  }
}
