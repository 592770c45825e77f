/**
 * A seeded sequence of numbers: a Weyl sequence through a 32-bit integer hash.
 * Saved models derive their Hadamard signs from it, so its output must never change.
 */
export class Random {
  #state: number;

  /** Different `series` of one seed are unrelated. */
  constructor(seed: number, series = 0) {
    this.#state = mix(mix(mix(seed >>> 0) + Math.floor(seed / 2 ** 32)) + series);
  }

  word(): number {
    this.#state = (this.#state + 0x9e3779b9) >>> 0;
    return mix(this.#state);
  }

  /** In [0, 1), and still below 1 as a 32-bit float. */
  uniform(): number {
    return (this.word() >>> 8) / 2 ** 24;
  }

  below(bound: number): number {
    return Math.floor((this.word() / 2 ** 32) * bound);
  }

  normal(): number {
    return Math.sqrt(-2 * Math.log(1 - this.uniform())) * Math.cos(2 * Math.PI * this.uniform());
  }
}

function mix(value: number): number {
  let word = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  word = Math.imul(word ^ (word >>> 13), 0xc2b2ae35);
  return (word ^ (word >>> 16)) >>> 0;
}
