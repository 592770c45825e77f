// Error feedback across a layer's outputs, around that across its inputs.
//
// To second order, errors D in the weights cost tr(G D H D'), where G is the Fisher information at the outputs. A format's
// solver sees only H. So rows are solved a few at a time, and the feedback of quantizers/error-feedback.ts, with G in
// place of H, moves the later rows to make up for the errors of the earlier ones.
import { evenSpans } from '../common/spans.js';
import { allocateLayer, type PackedLayer, storedParts } from '../formats/packed-layer.js';
import type { Engine } from '../native/engine.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import { LONGEST_SPAN } from '../native/operations.js';
import { dampedFactor, readDiagonal } from '../quantizers/cholesky.js';
import { solveWithFeedback } from '../quantizers/error-feedback.js';
import { type FloatRows, rowsOfMatrix } from '../runtime/float-weights.js';
import { expandLayer } from '../runtime/packed-matrix.js';
import { loadPackedLayer, residentBytes } from '../runtime/loaded-layer.js';
import type { Solver } from './context.js';
import type { OutputFisher } from './request.js';

/** The share of the correlations that is taken off, since with few tokens most of them are noise. */
export function shrinkage(outputs: number, tokens: number): number {
  return outputs / (outputs + tokens / 5);
}

/** Rows in one span get no feedback from each other, so a layer has about this many. */
const SPANS = 32;

/** The trellis search takes this many rows at once. */
const SPAN_UNIT = 16;

/**
 * The rows that matter most go first, so that the others make up for them. That order also parts the rows of an attention
 * head, which can do most for each other.
 */
function factorOf(
  { engine, signal }: Solver,
  scope: Scope,
  { products, tokens }: OutputFisher,
): Promise<{ order: Int32Array; factor: Matrix }> {
  return withScope(async (temporary) => {
    const outputs = products.rows;
    const diagonal = await readDiagonal(engine, temporary, products);
    const order = Int32Array.from(diagonal.keys()).toSorted((a, b) => diagonal[b]! - diagonal[a]! || a - b);
    const unit = 1 / Math.max(diagonal[order[0]!]!, 1e-30);
    // An output that calibration left idle matters on other text.
    const floor = 0.1 * diagonal[order[outputs >> 1]!]!;
    const shrunk = temporary.spreadMatrix(outputs, outputs);
    const raised = temporary.matrix(outputs, 1).write(diagonal.map((value) => unit * (value + floor)));
    await engine.runAll((submit) => {
      submit('combine', { a: unit * (1 - shrinkage(outputs, tokens)), x: products, output: shrunk });
      submit('mirrorLower', { matrix: shrunk });
      submit('combine', { a: 1, x: raised, output: shrunk.diagonal() });
    });
    const { factor } = await dampedFactor(engine, scope, shrunk, { channels: order, damping: 1e-4, signal });
    return { order, factor };
  });
}

function expand(engine: Engine, packed: PackedLayer, weights: Matrix): Promise<unknown> {
  return withScope(async (scope) => {
    const loaded = await loadPackedLayer(engine, scope, packed, scope.bytes(residentBytes(packed.layout)));
    const parameters = { layers: new Map([['rows', loaded]]), vectors: new Map() };
    return expandLayer(engine, parameters, { ...packed.layout, name: 'rows', role: 'block' }, weights);
  });
}

function placeRows(some: PackedLayer, rows: Int32Array, whole: PackedLayer): void {
  for (const { part, shared } of storedParts(some.layout)) {
    if (shared) continue;
    const bytes = some.parts[part]!.read(new Uint8Array(some.parts[part]!.size));
    const size = bytes.length / rows.length;
    rows.forEach((row, at) =>
      whole.parts[part]!.write(bytes.subarray(at * size, (at + 1) * size), row * size),
    );
  }
}

/** `solve` fills the parts of a layer that holds only the rows that it is given. */
export function solveTwoSided(
  solver: Solver,
  rows: FloatRows,
  fisher: OutputFisher,
  packed: PackedLayer,
  solve: (rows: FloatRows, packed: PackedLayer) => Promise<void>,
): Promise<void> {
  const { engine, signal } = solver;
  const { outputs, inputs } = rows;
  return withScope(async (scope) => {
    const { order, factor } = await factorOf(solver, scope, fisher);
    const weights = scope.spreadMatrix(outputs, inputs);
    await withScope(async (temporary) => {
      const input = temporary.spreadMatrix(outputs, inputs);
      await rows.read(0, input);
      await engine.run('gather', { input, rows: order, output: weights });
    });
    const spans = evenSpans(
      outputs,
      Math.min(SPAN_UNIT * Math.ceil(outputs / SPANS / SPAN_UNIT), LONGEST_SPAN),
    );
    await solveWithFeedback(
      engine,
      { weights, factor, spans, signal },
      ({ first, count }, targets, _, rounded) =>
        withScope(async (own) => {
          const some = allocateLayer(own, { ...packed.layout, outputs: count }, packed.seed);
          for (const { part, shared } of storedParts(some.layout))
            if (shared) some.parts[part] = packed.parts[part]!;
          await solve(rowsOfMatrix(engine, targets), some);
          await expand(engine, some, rounded);
          placeRows(some, order.subarray(first, first + count), packed);
        }),
    );
  });
}
