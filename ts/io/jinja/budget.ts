// Bounds on a render. A template is a program from a stranger.
import { LowbitError } from '../../common/errors.js';
import type { Steps } from '../steps.js';

/** An expression or an item of a list costs one. */
const MAX_WORK = 20_000_000;
const CHARACTERS_PER_WORK = 16;
export const MAX_LENGTH = 2 ** 25;

/** Of the render that is running. Every operation on a value draws on it, so it is not passed to each. */
let left = 0;

export function spend(work: number): void {
  if ((left -= work) < 0)
    throw new LowbitError('LIMIT_EXCEEDED', `The chat template takes more than ${MAX_WORK} steps.`);
}

export function spendOnText(length: number): void {
  spend(checkLength(length) / CHARACTERS_PER_WORK);
}

export function checkLength(length: number): number {
  if (length <= MAX_LENGTH) return length;
  throw new LowbitError('LIMIT_EXCEEDED', `The chat template writes more than ${MAX_LENGTH} characters.`);
}

/** Gives `steps` a budget of its own, whatever runs between them. */
export function* withBudget<Result>(steps: Steps<Result>): Steps<Result> {
  for (let own = MAX_WORK; ; yield) {
    left = own;
    const step = steps.next();
    own = left;
    if (step.done) return step.value;
  }
}
