// Lays out the passes that score many endings of contexts, so that a start which they share is computed once.
// Endings are sorted by context. One that follows another in the same pages keeps their common start, and writes
// over the rest. A recurrent state cannot be cut back, so it is saved before a context's last token, and only endings of
// one context share it. Several such runs go side by side, each in a lane of the cache, so that the passes are full.
import { sumOf } from '../common/numbers.js';
import type { PageLayout } from '../native/operations.js';
import type { Continuation } from '../runtime/network.js';
import { ownPages, pagesNeeded } from '../runtime/page-pool.js';
import { PASS_TOKENS } from './text.js';

/** Each of the two has at least one token. */
export interface Ending {
  context: Int32Array;
  tokens: Int32Array;
}

export interface Piece extends Continuation {
  /** The index of the ending. */
  ending: number;
  /** What each row of logits is to predict. */
  targets: Int32Array;
}

export interface EndingPasses {
  /** The size of the KV cache. */
  pages: number;
  /** In all the passes. */
  tokens: number;
  passes: Iterable<Piece[]>;
}

interface Step {
  ending: number;
  /** How many positions the step before it leaves in the cache. */
  kept: number;
}

interface Lane {
  pages: number[];
  /** For a recurrent state. */
  saved?: number[];
}

const MOST_LANES = 16;
/** Long sequences take fewer lanes, so that the cache holds no more than this, or else one of them. */
const CACHE_TOKENS = 4096;
/** A new run computes its start again, so one begins only after so many times that start's work. */
const WORK_PER_REPEAT = 16;

function commonStart(a: Int32Array, b: Int32Array): number {
  let length = a === b ? a.length : 0;
  while (length < a.length && a[length] === b[length]) length++;
  return length;
}

/** The last token is only predicted. */
function positionsOf({ context, tokens }: Ending): number {
  return context.length + tokens.length - 1;
}

/** Sequences on the two sides of `shortContext` have other keys, and share nothing. */
function runsOf(endings: readonly Ending[], shortContext: number, isRecurrent: boolean): Step[][] {
  const order = [...endings.keys()].toSorted((first, second) => {
    const [a, b] = [endings[first]!.context, endings[second]!.context];
    const at = commonStart(a, b);
    return (a[at] ?? -1) - (b[at] ?? -1);
  });
  const runs: Step[][] = [];
  let [before, work] = [undefined as Int32Array | undefined, 0];
  let wasShort = true;
  for (const ending of order) {
    const { context } = endings[ending]!;
    // The context's last token runs again, for the logits of the ending's first.
    const isShort = positionsOf(endings[ending]!) <= shortContext;
    let kept =
      before && isShort === wasShort ? Math.min(commonStart(before, context), context.length - 1) : 0;
    if (context !== before && (isRecurrent || work >= WORK_PER_REPEAT * kept)) {
      runs.push([]);
      kept = work = 0;
    }
    runs.at(-1)!.push({ ending, kept });
    work += positionsOf(endings[ending]!) - kept;
    [before, wasShort] = [context, isShort];
  }
  return runs;
}

function* passesOf(endings: readonly Ending[], runs: Step[][], places: Lane[]): Generator<Piece[]> {
  const waiting = runs.values();
  const lanes = places.map((place) => ({ ...place, run: [] as Step[], step: 0, position: 0 }));
  for (;;) {
    const pieces: Piece[] = [];
    let room = PASS_TOKENS;
    for (const lane of lanes) {
      if (room === 0) break;
      if (lane.step === lane.run.length) [lane.run, lane.step] = [waiting.next().value ?? [], 0];
      if (lane.run.length === 0) continue;
      const { ending } = lane.run[lane.step]!;
      const { context, tokens } = endings[ending]!;
      const { position, pages, saved } = lane;
      const fork = saved ? context.length - 1 : 0;
      const end = Math.min(position < fork ? fork : positionsOf(endings[ending]!), position + room);
      const state = {
        saveTo: end === fork ? saved : undefined,
        restoreFrom: position === fork && fork > 0 ? saved : undefined,
      };
      const inEnding = (at: number): number => Math.max(0, at - context.length);
      const targets = tokens.subarray(inEnding(position + 1), inEnding(end + 1));
      const inputs = [
        ...context.subarray(position, end),
        ...tokens.subarray(inEnding(position), inEnding(end)),
      ];
      const length = positionsOf(endings[ending]!);
      pieces.push({
        ending,
        tokens: inputs,
        position,
        length,
        pages,
        outputs: targets.length,
        targets,
        ...state,
      });
      room -= end - position;
      lane.position = end < positionsOf(endings[ending]!) ? end : (lane.run[++lane.step]?.kept ?? 0);
    }
    if (pieces.length === 0) return;
    yield pieces;
  }
}

export function planEndings(
  endings: readonly Ending[],
  layout: PageLayout,
  shortContext = Infinity,
): EndingPasses {
  const { statePages } = layout;
  const runs = runsOf(endings, shortContext, statePages > 0);
  const longest = endings.reduce((most, ending) => Math.max(most, positionsOf(ending)), 1);
  const lanes = Math.max(1, Math.min(MOST_LANES, runs.length, Math.floor(CACHE_TOKENS / longest)));
  const length = statePages + pagesNeeded(layout, { tokens: longest });
  const places = Array.from({ length: lanes }, (_, lane) => ({
    saved: statePages > 0 ? ownPages(layout, 0, lane * length) : undefined,
    pages: ownPages(layout, longest, lane * length + statePages),
  }));
  return {
    pages: lanes * length,
    tokens: sumOf(runs.flat(), ({ ending, kept }) => positionsOf(endings[ending]!) - kept),
    passes: passesOf(endings, runs, places),
  };
}
