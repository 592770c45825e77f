// StatQAT's quantizers, fitted to a caller's values.
import { checkChoice, checkInteger, checkOptions, invalidArgument } from '../common/arguments.js';
import { minifloatMagnitudes, parseMinifloat } from '../codecs/minifloat.js';
import { mirrored } from '../codecs/scalar-grid.js';
import { type Engine, ENGINE_OPTIONS, type EngineOptions, sharedEngine } from '../native/engine.js';
import { notFinite } from '../common/errors.js';
import { checkNumbers, type Numbers } from '../common/tensor.js';
import { type Distribution, lloydLevels, meanSquaredError, quantileLevels } from './distribution.js';
import { type Clipping, CLIPPINGS, type GaussianGrid, gaussianLevels } from './gaussian.js';
import { fitDistribution } from './scale-rules.js';

const METHODS = ['min-max', 'analytic', 'iterative', 'quantile'] as const;

export interface FitOptions extends GaussianGrid, EngineOptions {
  /** Defaults to `iterative`. `quantile` needs the non-uniform grid. */
  method?: (typeof METHODS)[number];
  /** Keeps the grid's centre at zero. Levels that are fitted one by one have no centre. */
  symmetric?: boolean;
  clipping?: Clipping;
}

export interface FittedQuantizer {
  /** They never fall. */
  levels: number[];
  /** Of rounding the values to the nearest level. */
  meanSquaredError: number;
}

/** The odd numbers: 2^bits levels, and none at zero. */
export function oddLevels(bits: number): number[] {
  return Array.from({ length: 2 ** bits }, (_, code) => 2 * code + 1 - 2 ** bits);
}

function unitLevels({ grid, bits }: GaussianGrid): readonly number[] {
  if (grid === 'uniform') return oddLevels(checkInteger('bits', bits, 1, 8));
  if (grid === 'non-uniform') return gaussianLevels(checkInteger('bits', bits, 1, 6));
  if (bits !== undefined) throw invalidArgument('bits', 'absent for a minifloat', bits);
  return mirrored(minifloatMagnitudes(parseMinifloat(grid)));
}

async function fitLevels(engine: Engine, data: Distribution, options: FitOptions): Promise<number[]> {
  const method = checkChoice('method', options.method ?? 'iterative', METHODS);
  const clipping = checkChoice('clipping', options.clipping ?? 'exact', CLIPPINGS);
  const [levels, isFree] = [unitLevels(options), options.grid === 'non-uniform'];
  if (method === 'quantile') {
    if (!isFree) throw invalidArgument('the grid', '"non-uniform" for quantiles', options.grid);
    return quantileLevels(data, levels.length);
  }
  const movesLevels = isFree && method === 'iterative';
  const { scale, zero } = await fitDistribution(
    engine,
    {
      rule: movesLevels ? 'analytic' : method,
      levels,
      zeroRule: options.symmetric ? 'fixed' : 'free',
      clipping,
    },
    data,
  );
  const scaled = levels.map((level) => scale * (level - zero));
  return movesLevels ? lloydLevels(data, scaled) : scaled;
}

/** Values are taken as FP32. */
export async function fitQuantizer(values: Numbers, options: FitOptions): Promise<FittedQuantizer> {
  checkOptions(options, [...ENGINE_OPTIONS, 'grid', 'bits', 'method', 'symmetric', 'clipping']);
  const sorted = Float32Array.from(checkNumbers('the values', values)).toSorted();
  if (sorted.length === 0) throw invalidArgument('the values', 'not empty', values);
  if (!Number.isFinite(sorted[0]) || !Number.isFinite(sorted.at(-1))) throw notFinite('The tensor "values"');
  const data = { values: sorted, counts: new Float32Array(sorted.length).fill(1) };
  const levels = await fitLevels(sharedEngine(options), data, options);
  return { levels, meanSquaredError: meanSquaredError(data, levels) };
}
