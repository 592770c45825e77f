// A large layer as several solves, where that changes no byte of it.
import { evenSpans } from '../common/spans.js';
import { allocateLayer, sliceLayer } from '../formats/packed-layer.js';
import { FORMATS } from '../formats/table.js';
import type { Scope } from '../native/memory.js';
import { STRIP_ROWS } from '../native/operations.js';
import { searchesActivations, searchesWeights } from '../recipes/needs.js';
import type { SolveRequest, SolveResult } from '../solve/request.js';

/** A smaller solve would spend too much of its time on the way. */
const FEWEST_WEIGHTS = 2 ** 18;

function hasRowsApart({ weights, settings, fisher }: SolveRequest): boolean {
  const { format } = settings.weights;
  const judgesAllRows =
    fisher ||
    searchesWeights(settings) ||
    searchesActivations(settings) ||
    settings.transforms.smoothing === 'migration' ||
    settings.afterwards.correction !== 'none';
  return format !== 'float' && !!FORMATS[format].solvesRowsApart && !judgesAllRows && !weights.transposed;
}

/** In at most `most` parts, in the same memory. */
export function splitRows(request: SolveRequest, most: number): SolveRequest[] {
  const { weights, drift } = request;
  const { outputs, inputs, bytes } = weights;
  const parts = Math.min(most, Math.floor((outputs * inputs) / FEWEST_WEIGHTS));
  if (parts < 2 || !hasRowsApart(request)) return [request];
  const rowBytes = bytes.size / outputs;
  return evenSpans(outputs, STRIP_ROWS * Math.ceil(outputs / parts / STRIP_ROWS)).map(({ first, count }) => ({
    ...request,
    weights: { ...weights, outputs: count, bytes: bytes.range(first * rowBytes, count * rowBytes) },
    drift: drift?.columnRange(first, count),
  }));
}

/** The result's parts belong to `scope`. */
export function joinRows(scope: Scope, outputs: number, ranges: readonly SolveResult[]): SolveResult {
  const { layout, seed } = ranges[0]!.packed;
  const whole = allocateLayer(scope, { ...layout, outputs }, seed);
  let first = 0;
  for (const { packed } of ranges) {
    const place = ranges.length === 1 ? whole : sliceLayer(whole, first, packed.layout.outputs);
    for (const [name, bytes] of Object.entries(packed.parts))
      place.parts[name]!.write(bytes.read(new Uint8Array(bytes.size)));
    first += packed.layout.outputs;
  }
  return { packed: whole, warnings: [...new Set(ranges.flatMap(({ warnings }) => warnings))] };
}
