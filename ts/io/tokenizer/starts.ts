// A text that is far too long is judged by its start, since copying or normalizing all of it takes too long.

/** Few texts have more characters for each token. */
const USUAL_TOKEN_LENGTH = 6;
/** Cutting a text changes fewer tokens than this before the cut. */
const CUT_MARGIN = 512;

/** Ever longer starts of a text, each with the number of tokens past which the whole has more than `limit`. */
export function* startsOf(text: string, limit: number): Generator<[start: string, enough: number]> {
  const enough = limit + CUT_MARGIN;
  for (let length = enough * USUAL_TOKEN_LENGTH; 2 * length <= text.length; length *= 4)
    yield [text.slice(0, length), enough];
}
