import pLimit from 'p-limit';

/** Works on at most `most` items at a time. After a failure, no further one starts. */
export function mapAtOnce<Item, Result>(
  items: readonly Item[],
  most: number,
  work: (item: Item, index: number) => Promise<Result>,
): Promise<Result[]> {
  const limit = pLimit(most);
  return limit.map(items, (item, index) =>
    work(item, index).catch((error: unknown) => {
      limit.clearQueue();
      throw error;
    }),
  );
}
