// Runs a grammar a byte at a time, as a deterministic automaton that is built only where it is walked.
//
// A frame is a place in an expression, with the frame to go on from once that has matched: so a whole stack. A state is
// the set of frames that wait for a byte. Both are interned, so a loop comes back to a state that it has been in.
import { type Expression, productiveUnder, tooComplex } from './expression.js';

interface Frame {
  id: number;
  expression: Expression;
  /** How many bytes, items or repetitions have matched. */
  done: number;
  next: Frame | undefined;
}

export const DEAD = 0;
export const UNKNOWN = -1;

/** Frames visited between two calls of `allowWork`. A state costs its row of the table besides. */
const MOST_WORK = 1_000_000;
const WORK_OF_STATE = 16;

/** By the bytes that they wait for: the lowest times 256, plus the highest. */
function byRange(frames: readonly Frame[]): Map<number, Frame[]> {
  const groups = new Map<number, Frame[]>();
  for (const frame of frames) {
    const { expression, done } = frame;
    let range = 0;
    if (expression.kind === 'byte') range = 256 * expression.low + expression.high;
    if (expression.kind === 'literal') range = 257 * expression.bytes[done]!;
    if (!groups.get(range)?.push(frame)) groups.set(range, [frame]);
  }
  return groups;
}

export class Automaton {
  /** The state that follows state `s` on byte `b` is at `256 * s + b`. The array is replaced as it grows. */
  table = new Int32Array(256 * 16).fill(UNKNOWN).fill(DEAD, 0, 256);
  readonly start: number;
  readonly #frames = new Map<Expression, Map<string, Frame>>();
  #frameCount = 0;
  readonly #states = [{ waiting: new Map<number, Frame[]>(), accepts: false }];
  readonly #stateOfKey = new Map([['false ', DEAD]]);
  #work = 0;

  constructor(
    private readonly root: Expression,
    private readonly productive = productiveUnder(root),
  ) {
    this.start = productive.has(root) ? this.#stateFrom([this.#frame(root, 0, undefined)]) : DEAD;
  }

  /** About how many bytes it holds. */
  get size(): number {
    return 1500 * this.#states.length + 200 * this.#frameCount;
  }

  /** The same grammar, with nothing built. */
  fresh(): Automaton {
    return new Automaton(this.root, this.productive);
  }

  allowWork(): void {
    this.#work = 0;
  }

  accepts(state: number): boolean {
    return this.#states[state]!.accepts;
  }

  after(state: number, bytes: Iterable<number>): number {
    for (const byte of bytes) {
      const known = this.table[256 * state + byte]!;
      state = known === UNKNOWN ? this.discover(state, byte) : known;
    }
    return state;
  }

  /**
   * A state that takes the same texts of up to `horizon` bytes. A count that is further than that from its bounds is
   * set back, so that all the places in a long string of limited length have one mask.
   */
  alike(state: number, horizon: number): number {
    const known = new Map<Frame, Frame>();
    const setBack = (frame: Frame): Frame => {
      if (!known.has(frame)) {
        const { expression, next } = frame;
        let { done } = frame;
        if (expression.kind === 'repeat') {
          const { least, most } = expression;
          if (done >= least && most - done > horizon) done = least;
          else if (least - done > horizon) done = 0;
        }
        known.set(frame, this.#frame(expression, done, next && setBack(next)));
      }
      return known.get(frame)!;
    };
    const { waiting, accepts } = this.#states[state]!;
    return this.#intern([...new Set([...waiting.values()].flat().map(setBack))], accepts);
  }

  /** Fills the table for `byte`, and for its neighbours that the same frames take. */
  discover(state: number, byte: number): number {
    const following: (Frame | undefined)[] = [];
    let [first, last] = [0, 255];
    for (const [range, frames] of this.#states[state]!.waiting) {
      const [low, high] = [range >> 8, range & 0xff];
      if (high < byte) first = Math.max(first, high + 1);
      else if (low > byte) last = Math.min(last, low - 1);
      else {
        [first, last] = [Math.max(first, low), Math.min(last, high)];
        for (const { expression, done, next } of frames) {
          const goesOn = expression.kind === 'literal' && done + 1 < expression.bytes.length;
          following.push(goesOn ? this.#frame(expression, done + 1, next) : next);
        }
      }
    }
    const target = this.#stateFrom(following);
    this.table.fill(target, 256 * state + first, 256 * state + last + 1);
    return target;
  }

  #frame(expression: Expression, done: number, next: Frame | undefined): Frame {
    let own = this.#frames.get(expression);
    if (!own) this.#frames.set(expression, (own = new Map()));
    const key = `${done} ${next?.id}`;
    let frame = own.get(key);
    if (!frame) own.set(key, (frame = { id: this.#frameCount++, expression, done, next }));
    return frame;
  }

  /** Follows the frames until each waits for a byte. No frame at all means that the whole grammar has matched. */
  #stateFrom(frames: readonly (Frame | undefined)[]): number {
    const reached = new Set(frames);
    const waiting: Frame[] = [];
    const enter = (expression: Expression, next: Frame | undefined): void => {
      if (this.productive.has(expression)) reached.add(this.#frame(expression, 0, next));
    };
    for (const frame of reached) {
      if (++this.#work > MOST_WORK) throw tooComplex('it can be read in too many ways at once');
      if (!frame) continue;
      const { expression, done, next } = frame;
      if (expression.kind === 'choice') {
        for (const option of expression.options) enter(option, next);
      } else if (expression.kind === 'character') {
        enter(expression.spelling, next);
      } else if (expression.kind === 'sequence') {
        const { items } = expression;
        // The last item goes straight on, or a rule that ends in itself would grow the stack.
        if (items.length === 0) reached.add(next);
        else enter(items[done]!, done + 1 < items.length ? this.#frame(expression, done + 1, next) : next);
      } else if (expression.kind === 'repeat') {
        const { item, least, most } = expression;
        if (done >= least) reached.add(next);
        if (done < most)
          enter(
            item,
            this.#frame(expression, most === Infinity ? Math.min(done + 1, least) : done + 1, next),
          );
      } else {
        waiting.push(frame);
      }
    }
    return this.#intern(waiting, reached.has(undefined));
  }

  #intern(waiting: Frame[], accepts: boolean): number {
    const key = `${accepts} ${Int32Array.from(waiting, ({ id }) => id)
      .toSorted()
      .join()}`;
    let state = this.#stateOfKey.get(key);
    if (state !== undefined) return state;
    state = this.#states.push({ waiting: byRange(waiting), accepts }) - 1;
    this.#stateOfKey.set(key, state);
    this.#work += WORK_OF_STATE;
    if (256 * state === this.table.length) {
      const larger = new Int32Array(2 * this.table.length).fill(UNKNOWN);
      larger.set(this.table);
      this.table = larger;
    }
    return state;
  }
}
