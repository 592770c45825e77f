// The order in which error feedback visits input channels. Early ones get the most help from the rest.
import { evenSpans, type Span } from '../common/spans.js';

export const ORDERS = ['natural', 'activation', 'group-aware'] as const;
export type Order = (typeof ORDERS)[number];

export interface Ordering {
  /** The channel at each place. */
  channels: Int32Array;
  /** Neighbours in that order that are rounded in one call. */
  spans: Span[];
  /** Whether each span is one whole group, whose grid can then be chosen when its turn comes. */
  spansAreGroups: boolean;
}

/**
 * `importance` is the Hessian's diagonal. Group-aware order (DPQ) sorts channels within each group, and
 * groups by their largest, so that a group stays together both in the solver and in memory. Unless the
 * order is `activation`, the channels of one vector are neighbours too.
 */
export function orderChannels(
  importance: Float32Array,
  order: Order,
  groupSize: number,
  longestSpan: number,
  vectorOf: (channel: number) => number = (channel) => channel,
): Ordering {
  const byImportance = (a: number, b: number): number => importance[b]! - importance[a]! || a - b;
  const channels = Int32Array.from(importance.keys());
  const groups = evenSpans(channels.length, groupSize).map(({ first, count }) =>
    channels.slice(first, first + count),
  );
  if (order === 'activation') channels.sort(byImportance);
  if (order === 'group-aware') {
    for (const group of groups) group.sort(byImportance);
    groups.sort((a, b) => byImportance(a[0]!, b[0]!));
  }

  let placed = 0;
  const groupSpans = groups.map((group) => {
    // A vector takes the place of its first channel.
    const vectors = new Map<number, number[]>();
    for (const channel of group)
      vectors.set(vectorOf(channel), [...(vectors.get(vectorOf(channel)) ?? []), channel]);
    if (order !== 'activation') channels.set([...vectors.values()].flat(), placed);
    placed += group.length;
    return { first: placed - group.length, count: group.length };
  });
  const spansAreGroups = order !== 'activation' && groupSize <= longestSpan;
  return { channels, spans: spansAreGroups ? groupSpans : evenSpans(channels.length, 64), spansAreGroups };
}

/** Channels 0, runs, 2 runs ..., then 1, runs + 1 ... No span crosses from one run to the next. */
export function orderInRuns(width: number, runs: number, longestSpan: number): Ordering {
  const channels = Int32Array.from({ length: width }, (_, channel) => channel).sort(
    (a, b) => (a % runs) - (b % runs) || a - b,
  );
  const spans: Span[] = [];
  for (let run = 0, start = 0; run < runs; run++) {
    const steps = Math.ceil((width - run) / runs);
    for (const { first, count } of evenSpans(steps, longestSpan)) spans.push({ first: start + first, count });
    start += steps;
  }
  return { channels, spans, spansAreGroups: false };
}

export function invertOrder(channels: Int32Array): Int32Array {
  const places = new Int32Array(channels.length);
  channels.forEach((channel, place) => (places[channel] = place));
  return places;
}
