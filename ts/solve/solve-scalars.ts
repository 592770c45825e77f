// The codes and scales of a layer whose weights are rounded one at a time.
import { minifloatMagnitudes, parseMinifloat } from '../codecs/minifloat.js';
import { type PackedLayout, sliceLayer } from '../formats/packed-layer.js';
import { gridLevels, scalarGrid } from '../codecs/scalar-grid.js';
import { FORMATS } from '../formats/table.js';
import type { Engine } from '../native/engine.js';
import { type Scope, withScope } from '../native/memory.js';
import { type Distribution, Histogram, lloydLevels, quantileLevels } from '../quantizers/distribution.js';
import { gaussianLevels } from '../quantizers/gaussian.js';
import { quantizeScalar } from '../quantizers/scalar.js';
import { fitDistribution, fitGrids, powerOfTwoFrom } from '../quantizers/scale-rules.js';
import { fittingOf, type GridSettings } from '../quantizers/scale-search.js';
import { oddLevels } from '../quantizers/statistical.js';
import type { LayerSettings } from '../recipes/schema.js';
import type { WeightPiece, WeightProblem } from './weight-pieces.js';

type Pieces = WeightProblem['pieces'];

/** `table` holds the levels of the `levels` format. */
export function gridSettings(
  scope: Scope,
  layout: PackedLayout,
  { weights, scales, rounding }: LayerSettings,
  table: readonly number[] = oddLevels(layout.bits),
): GridSettings {
  const { format, bits, groupSize, minifloat } = layout;
  const { rowScaled } = FORMATS[format];
  const common = { groupSize, rowScaled, rule: scales.rule, clipping: scales.clipping };
  if (format === 'minifloat' || format === 'levels') {
    const own =
      format === 'minifloat'
        ? { kind: 'minifloat' as const, floats: scalarGrid(minifloat!) }
        : { kind: 'table' as const, table: scope.vector(Float32Array.from(table)) };
    return {
      ...common,
      form: { ...own, bits, floatScales: groupSize >= layout.inputs },
      levels: format === 'minifloat' ? gridLevels(minifloat!) : table,
      symmetric: !layout.shifted,
    };
  }
  const ceiling = minifloat && minifloatMagnitudes(parseMinifloat(minifloat)).at(-1);
  return {
    ...common,
    form: {
      kind: ceiling && rounding.seesMinifloat ? 'dual-precision' : 'uniform',
      bits,
      ceiling,
      floatScales: format === 'bit-split',
    },
    levels: Array.from({ length: 2 ** bits }, (_, code) => code),
    symmetric: weights.symmetric || (rowScaled && bits === 8),
  };
}

function distributionOf(
  engine: Engine,
  pieces: AsyncIterable<WeightPiece>,
  add = (histogram: Histogram, { values }: WeightPiece): Promise<unknown> => histogram.add(values),
): Promise<Distribution> {
  return withScope(async (scope) => {
    const histogram = new Histogram(engine, scope);
    for await (const piece of pieces) await add(histogram, piece);
    return histogram.read();
  });
}

/** The weights in standard deviations of their group. */
function standardised(engine: Engine, pieces: Pieces, layout: PackedLayout): Promise<Distribution> {
  const { groupSize, bits, shifted } = layout;
  const fitting = {
    rule: 'analytic',
    levels: gaussianLevels(bits),
    zeroRule: shifted ? 'free' : 'fixed',
  } as const;
  return distributionOf(engine, pieces(), (histogram, { weights: values, count }) =>
    withScope(async (scope) => {
      const groups = Math.ceil(values.rows / groupSize);
      const grid = { groupSize, scales: scope.matrix(groups, count), zeros: scope.matrix(groups, count) };
      await fitGrids(engine, fitting, { ...grid, values });
      await histogram.add(values, grid);
    }),
  );
}

/** Stretched to ±127, rounded, and moved apart where two fall together. */
function asInt8(levels: readonly number[]): number[] {
  const stretch = 127 / (Math.max(-levels[0]!, levels.at(-1)!) || 1);
  let previous = -128;
  return levels.map((level, k) => {
    previous = Math.min(Math.max(Math.round(level * stretch), previous + 1), 128 - levels.length + k);
    return previous;
  });
}

async function levelTable(
  engine: Engine,
  pieces: Pieces,
  layout: PackedLayout,
  kind: LayerSettings['weights']['levels'],
): Promise<number[]> {
  if (kind === 'uniform') return oddLevels(layout.bits);
  const gaussian = gaussianLevels(layout.bits);
  if (kind === 'gaussian') return asInt8(gaussian);
  const data = await standardised(engine, pieces, layout);
  return asInt8(kind === 'quantile' ? quantileLevels(data, gaussian.length) : lloydLevels(data, gaussian));
}

/** DPQ's equation 6: the largest weight becomes the largest FP8 value. */
async function tensorScale(
  engine: Engine,
  pieces: Pieces,
  ceiling: number,
  powerOfTwo: boolean,
): Promise<number> {
  const { values } = await distributionOf(engine, pieces());
  const scale = Math.max(-values[0]! / ceiling, values.at(-1)! / ceiling, 2 ** -120);
  return Math.fround(powerOfTwo ? powerOfTwoFrom(scale) : scale);
}

export function solveScalars({
  engine,
  pieces,
  packed,
  settings,
  shrinks,
  ...problem
}: WeightProblem): Promise<void> {
  return withScope(async (scope) => {
    const { layout, parts } = packed;
    const table = parts.levels && (await levelTable(engine, pieces, layout, settings.weights.levels));
    parts.levels?.write(Int8Array.from(table!));
    const grids = gridSettings(scope, layout, settings, table);
    const { ceiling } = grids.form;
    const scale = ceiling ? await tensorScale(engine, pieces, ceiling, settings.scales.powerOfTwo) : 1;
    parts.weight_scale?.write(Float32Array.of(scale));
    const shared =
      settings.weights.groupSize === 'tensor'
        ? await fitDistribution(engine, fittingOf(grids), await distributionOf(engine, pieces(1 / scale)))
        : undefined;

    for await (const { first, count, values, weights } of pieces(1 / scale)) {
      await withScope(async (temporary) => {
        const own = { weights, settings: grids, shared, shrinks: shrinks?.subarray(first, first + count) };
        const { grid, codes } = await quantizeScalar(engine, temporary, { ...problem, ...own });
        await engine.run('transpose', { input: codes, output: values });
        await engine.run('storeWeights', {
          codes: values,
          grid,
          stored: sliceLayer(packed, first, count).parts,
        });
      });
    }
  });
}
