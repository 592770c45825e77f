// White space as Python's strings know it, which is not quite JavaScript's.

/** For a character class. */
export const SPACE = String.raw`\t-\r\x1c- \x85\xa0\u1680\u2000-\u200a\u2028\u2029\u202f\u205f\u3000`;
export const IS_SPACE = new RegExp(`[${SPACE}]`);

export function withoutTrailingSpace(text: string): string {
  let end = text.length;
  while (end > 0 && IS_SPACE.test(text[end - 1]!)) end--;
  return text.slice(0, end);
}
