// Guesses at the next tokens, which one pass then checks all at once. A wrong guess costs time, and changes nothing.

/** With the last real token, that makes 16 rows. More are hardly cheaper each. */
export const LONGEST_DRAFT = 15;

/** What a pass costs: as much as `weightRows` rows for reading the weights, and then its own rows. */
export interface PassCost {
  weightRows: number;
  /** How many sequences share it. */
  decoding: number;
}

export interface Drafter {
  /** At most `most` tokens. */
  propose(tokens: readonly number[], most: number, cost: PassCost): number[] | Promise<number[]>;
  close?(): void;
}

/** For the errors of the chances. */
const MARGIN = 0.05;

/**
 * The length of draft that gives the most tokens in a given time, if every sequence does the same. One more row pays if
 * its chance is above the tokens that a row's time gives already. `chanceAt` is for a token whose forerunners are right,
 * and `extra` is what a guess itself costs, in passes of one row.
 */
export function payingLength(
  most: number,
  chanceAt: (place: number) => number,
  { weightRows, decoding }: PassCost,
  extra = 0,
): number {
  const rowCost = decoding + extra * (weightRows + decoding);
  let [length, chance, expected] = [0, 1, 1];
  for (; length < most; length++, expected += chance) {
    chance *= chanceAt(length);
    if (chance < (rowCost * expected) / (weightRows + decoding + length * rowCost) + MARGIN) break;
  }
  return length;
}

const LONGEST_MATCH = 16;

/** How often a repeat goes on for one more token, by its length so far, before the request has shown its own habits. */
const USUAL_CHANCES = [0, 0.12, 0.24, 0.36, 0.48, 0.56, 0.62, 0.68, 0.8, 0.94];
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

  propose(tokens: readonly number[], most: number, cost: PassCost): number[] {
    this.#learn(tokens);
    const { end, length } = longestRepeat(tokens);
    const period = tokens.length - end;
    const guess = Array.from(
      { length: length > 0 ? LONGEST_DRAFT + 1 : 0 },
      (_, at) => tokens[end + (at % period)]!,
    );
    this.#last = { position: tokens.length, length, guess };
    const chanceAt = (place: number): number =>
      this.#hits[classOf(length + place)]! / this.#tries[classOf(length + place)]!;
    return guess.slice(0, payingLength(Math.min(most, guess.length), chanceAt, cost));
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
