/** Consecutive indices. */
export interface Span {
  first: number;
  count: number;
}

export function evenSpans(total: number, size: number): Span[] {
  return Array.from({ length: Math.ceil(total / size) }, (_, index) => ({
    first: index * size,
    count: Math.min(size, total - index * size),
  }));
}
