// The ways in which a layer may be stored under a size budget, and how noisy each is.
import { Random } from '../../common/random.js';
import { CODE_BITS } from '../../formats/shape.js';
import { FORMATS } from '../../formats/table.js';
import { TRELLISES } from '../../formats/trellis/tables.js';
import { withScope } from '../../native/memory.js';
import { findConflict } from '../../recipes/conflicts.js';
import { applyChanges } from '../../recipes/resolve.js';
import type { LayerChanges, LayerSettings } from '../../recipes/schema.js';
import type { Layer } from '../../runtime/graph.js';
import { dequantize } from '../../runtime/packed-matrix.js';
import { loadPackedLayer, residentBytes } from '../../runtime/loaded-layer.js';
import type { SolveContext } from '../../solve/context.js';
import { solveMatrix } from '../quantize-tensor.js';

function eighths(from: number, to: number): number[] {
  return Array.from({ length: 8 * (to - from) + 1 }, (_, index) => from + index / 8);
}

export function trellis(bits: number): LayerChanges {
  return { weights: { format: 'trellis', bits } };
}

/** A trellis has the least noise for its bits. A head may lose more on it than that says, and so has other choices too. */
export function bestFormats({ role }: Layer): LayerChanges[] {
  const grouped = role === 'head' ? [2, 3, 4, 5] : [];
  return [
    ...[...TRELLISES.keys()].map(trellis),
    ...grouped.flatMap((bits) => [32, 64].map((groupSize) => ({ weights: { bits, groupSize } }))),
    { weights: { bits: 6 } },
    { weights: { bits: 8 } },
  ];
}

/** For a budget that no trellis fits. They are decoded when they load, and then take more than their file does. */
export const PYRAMIDS: readonly LayerChanges[] = eighths(1, 2).map((bits) => ({
  weights: { format: 'pyramid', bits, groupSize: 64, gainBits: 4 },
}));

/** A layer's own format at each width that it has. */
export function otherWidths(settings: LayerSettings, { role }: Layer): LayerChanges[] {
  const { format } = settings.weights;
  if (format === 'float') return [{}];
  return (FORMATS[format].fractionalBits ? eighths(1, 8) : CODE_BITS)
    .map((bits) => ({ weights: { bits } }))
    .filter((changes) => !findConflict(applyChanges(settings, changes), role));
}

/** The layer's transforms and rounding, on plain 4-bit weights. Nothing else may add to their error. */
export function probeOf(settings: LayerSettings): LayerSettings {
  if (settings.weights.format === 'float') return settings;
  return applyChanges(settings, {
    weights: { format: 'dual-grained', bits: 4, groupSize: 64, symmetric: false },
    scales: { rule: 'grid-search', metric: 'squared-error' },
    activations: { format: 'float' },
    afterwards: { correction: 'none' },
  });
}

/** Enough for a mean squared error within 1%. */
const SAMPLE_WEIGHTS = 2 ** 16;
const WIDEST_SAMPLE = 2048;

/** The mean squared error of each format on unit Gaussian weights, which is what a rotation makes of any others. */
export class GaussianNoise {
  readonly #found = new Map<string, number>();
  readonly #weights: Float32Array;

  constructor(private readonly context: SolveContext) {
    const random = new Random(0);
    this.#weights = Float32Array.from({ length: SAMPLE_WEIGHTS }, () => random.normal());
  }

  async of(settings: LayerSettings, { inputs }: Layer): Promise<number> {
    if (settings.weights.format === 'float') return 0;
    const columns = Math.min(inputs, WIDEST_SAMPLE);
    const key = JSON.stringify([settings.weights, settings.codebooks, settings.scales, columns]);
    if (!this.#found.has(key)) this.#found.set(key, await this.#measure(settings, columns));
    return this.#found.get(key)!;
  }

  #measure(settings: LayerSettings, columns: number): Promise<number> {
    const rows = Math.floor(SAMPLE_WEIGHTS / columns);
    const weights = this.#weights.subarray(0, rows * columns);
    return withScope(async (scope) => {
      const packed = await solveMatrix(
        this.context,
        scope,
        scope.matrix(rows, columns).write(weights),
        settings,
      );
      const memory = scope.bytes(residentBytes(packed.layout));
      const { data } = dequantize(await loadPackedLayer(this.context.engine, scope, packed, memory));
      return weights.reduce((sum, weight, at) => sum + (weight - data[at]!) ** 2, 0) / weights.length;
    });
  }
}
