// The error-feedback solver (GPTQ).
//
// For one output channel with errors d = w - rounded, the output error is d' H d = |L d|^2, where H = L' L
// and L is lower triangular. The rows of L d that belong to a span S read
//
//     L[S, before] d[before] + L[S, S] d[S]
//
// With the earlier channels fixed, that is L[S, S] (target - rounded[S]) for
//
//     target = w[S] + inverse(L[S, S]) L[S, before] d[before]
//
// so each span is a small problem of its own. These are GPTQ's updated weights exactly, from one
// factorisation where it uses an inverse and two.
import { LONGEST_SPAN } from '../common/native-constants.js';
import type { Span } from '../common/spans.js';
import type { Engine } from '../native/engine.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import { invertOrder, type Ordering } from './ordering.js';

/** Fills `rounded` with values of a format that make |factor (targets - rounded)| small, column by column. */
export type Rounder = (
  span: Span,
  targets: Matrix,
  factor: Matrix | undefined,
  rounded: Matrix,
) => Promise<unknown>;

export interface Feedback {
  ordering: Ordering;
  /** L with H = L' L, in that order. Without it, each span is rounded by itself. */
  factor?: Matrix;
}

/** Spans are gathered into blocks, GPTQ's lazy batches, so that most of the work is one large product for each. */
const BLOCK = LONGEST_SPAN;

function blocksOf(spans: readonly Span[]): Span[][] {
  const blocks: Span[][] = [];
  for (const span of spans) {
    const open = blocks.at(-1);
    if (open && span.first + span.count - open[0]!.first <= BLOCK) open.push(span);
    else blocks.push([span]);
  }
  return blocks;
}

/** `weights` has a row for each input channel, in solving order. It ends up holding the errors. */
export function solveWithFeedback(
  engine: Engine,
  {
    weights,
    factor,
    spans,
    signal,
  }: { weights: Matrix; factor: Matrix; spans: readonly Span[]; signal?: AbortSignal },
  round: Rounder,
): Promise<void> {
  const pull = (output: Matrix, onRow: number, from: number, to: number): Promise<unknown> =>
    engine.run('multiply', {
      left: factor.rowRange(onRow, output.rows).columnRange(from, to - from),
      right: weights.rowRange(from, to - from),
      output,
      accumulate: from > 0,
    });

  return withScope(async (scope) => {
    const pulls = scope.spreadMatrix(BLOCK, weights.columns);
    const roundedRows = scope.spreadMatrix(BLOCK, weights.columns);
    for (const block of blocksOf(spans)) {
      signal?.throwIfAborted();
      const start = block[0]!.first;
      const size = block.reduce((sum, span) => sum + span.count, 0);
      if (start > 0) await pull(pulls.rowRange(0, size), start, 0, start);
      for (const span of block) {
        const own = weights.rowRange(span.first, span.count);
        const targets = pulls.rowRange(span.first - start, span.count);
        const lower = factor.square(span.first, span.count);
        const rounded = roundedRows.rowRange(0, span.count);
        await Promise.all([
          span.first > start && pull(targets, span.first, start, span.first),
          engine.run('solveTriangular', { lower, values: targets }),
          engine.run('combine', { a: 1, x: own, b: 1, y: targets, output: targets }),
        ]);
        await round(span, targets, lower, rounded);
        await engine.run('combine', { a: 1, x: own, b: -1, y: rounded, output: own });
      }
    }
  });
}

/**
 * Solves a copy of the weights in the feedback's order. `restore` takes a matrix with a row for each place in that
 * order, and returns one with a row for each channel.
 */
export async function roundInOrder(
  engine: Engine,
  scope: Scope,
  {
    weights,
    feedback: { ordering, factor },
    signal,
  }: { weights: Matrix; feedback: Feedback; signal?: AbortSignal },
  round: Rounder,
): Promise<{ restore(byPlace: Matrix): Promise<Matrix> }> {
  const ordered = scope.spreadMatrix(weights.rows, weights.columns);
  await engine.run('gather', { input: weights, rows: ordering.channels, output: ordered });
  if (factor) {
    await solveWithFeedback(engine, { weights: ordered, factor, spans: ordering.spans, signal }, round);
  } else {
    const rounded = scope.spreadMatrix(BLOCK, weights.columns);
    for (const span of ordering.spans) {
      signal?.throwIfAborted();
      await round(span, ordered.rowRange(span.first, span.count), undefined, rounded.rowRange(0, span.count));
    }
  }
  const restore = async (input: Matrix): Promise<Matrix> => {
    await engine.run('gather', { input, rows: invertOrder(ordering.channels), output: ordered });
    return ordered;
  };
  return { restore };
}
