export function sumOf<Item>(items: Iterable<Item>, amount: (item: Item) => number): number {
  return [...items].reduce((sum, item) => sum + amount(item), 0);
}

/** Of amounts that are not negative; 0 if there are none. */
export function mostOf<Item>(items: Iterable<Item>, amount: (item: Item) => number): number {
  return [...items].reduce((most, item) => Math.max(most, amount(item)), 0);
}

export function median(values: readonly number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[sorted.length >> 1]! + sorted[(sorted.length - 1) >> 1]!) / 2;
}
