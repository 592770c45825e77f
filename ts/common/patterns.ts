/** Matches every occurrence of the text itself. */
export function literalPattern(text: string): RegExp {
  return new RegExp(text.replace(/[$()*+./?[\\\]^{|}]/g, '\\$&'), 'gu');
}
