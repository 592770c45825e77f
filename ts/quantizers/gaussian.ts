// Quantizers for unit Gaussian data, found without data (StatQAT). Scale them by a standard deviation and
// shift them by a mean to use them.
import {
  checkChoice,
  checkInteger,
  checkNumber,
  checkOptions,
  invalidArgument,
} from '../common/arguments.js';
import { minifloatMagnitudes, type MinifloatName, parseMinifloat } from '../codecs/minifloat.js';
import { mirrored } from '../codecs/scalar-grid.js';

function density(x: number): number {
  return Math.exp((-x * x) / 2) / Math.sqrt(2 * Math.PI);
}

/** The mass above x >= 0: a power series near zero, and Laplace's continued fraction further out. */
function tail(x: number): number {
  if (x < 3) {
    let sum = 0;
    for (let [term, n] = [x, 1]; term > 1e-17 * sum; term *= (x * x) / (n += 2)) sum += term;
    return 0.5 - density(x) * sum;
  }
  let fraction = x;
  for (let n = 60; n > 0; n--) fraction = x + n / fraction;
  return density(x) / fraction;
}

/** The integral of (x - level)^2 over the Gaussian from `from` up. */
function errorAbove(from: number, level: number): number {
  return (1 + level * level) * tail(from) + (from - 2 * level) * density(from);
}

/** Grids are symmetric, so these functions see only the levels from zero up, and where each one's cell starts. */
function cellStarts(levels: readonly number[]): number[] {
  return levels.map((level, k) => (k === 0 ? 0 : (level + levels[k - 1]!) / 2));
}

function exactError(levels: readonly number[]): number {
  const starts = cellStarts(levels);
  const cell = (level: number, k: number): number =>
    errorAbove(starts[k]!, level) - (k + 1 < levels.length ? errorAbove(starts[k + 1]!, level) : 0);
  return 2 * levels.reduce((sum, level, k) => sum + cell(level, k), 0);
}

/** A grid that one number scales: the clipping point. */
interface ScaledGrid {
  levels(clip: number): number[];
  /** The paper's error model: the tail past the clipping point, and step^2 / 12 before it. */
  modelledError(clip: number): number;
}

function uniformGrid(bits: number): ScaledGrid {
  const half = 2 ** (bits - 1);
  return {
    levels: (clip) => Array.from({ length: half }, (_, k) => ((k + 0.5) * clip) / half),
    modelledError: (clip) => 2 * errorAbove(clip, clip) + (clip / half) ** 2 / 12,
  };
}

function floatGrid(magnitudes: readonly number[]): ScaledGrid {
  const levels = (clip: number): number[] =>
    magnitudes.map((magnitude) => (magnitude * clip) / magnitudes.at(-1)!);
  const stepping = (sum: number, level: number, k: number, all: number[]): number =>
    k === 0 ? 0 : sum + ((level - all[k - 1]!) ** 2 / 12) * (tail(all[k - 1]!) - tail(level));
  return { levels, modelledError: (clip) => 2 * (errorAbove(clip, clip) + levels(clip).reduce(stepping, 0)) };
}

/** A float grid has a minimum in every octave, so a scan comes first. Each later one narrows in on the best. */
function bestClip(error: (clip: number) => number): number {
  let [from, to] = [Math.log(0.5), Math.log(32)];
  for (let points = 1024; to - from > 1e-9; points = 8) {
    const step = (to - from) / points;
    const errors = Array.from({ length: points + 1 }, (_, index) => error(Math.exp(from + index * step)));
    const best = from + errors.indexOf(Math.min(...errors)) * step;
    [from, to] = [best - step, best + step];
  }
  return Math.exp((from + to) / 2);
}

/** Lloyd and Max: each level moves to the mean of its cell, until none moves. */
function lloydMax(bits: number): number[] {
  const uniform = uniformGrid(bits);
  let levels = uniform.levels(bestClip(uniform.modelledError));
  for (let moved = Infinity; moved > 1e-8;) {
    const starts = cellStarts(levels);
    const [masses, densities] = [
      [...starts.map(tail), 0],
      [...starts.map(density), 0],
    ];
    const means = levels.map((_, k) => (densities[k]! - densities[k + 1]!) / (masses[k]! - masses[k + 1]!));
    moved = Math.max(...means.map((mean, k) => Math.abs(mean - levels[k]!)));
    levels = means;
  }
  return levels;
}

function memoised<Result>(results: Map<string, Result>, key: string, make: () => Result): Result {
  // Fitted tables differ from layer to layer.
  if (results.size > 64) results.clear();
  if (!results.has(key)) results.set(key, make());
  return results.get(key)!;
}

const lloydMaxLevels = new Map<string, number[]>();
const bestScales = new Map<string, number>();

/** Lloyd and Max's 2^bits levels. */
export function gaussianLevels(bits: number): readonly number[] {
  return memoised(lloydMaxLevels, String(bits), () => mirrored(lloydMax(bits)));
}

export const CLIPPINGS = ['exact', 'model'] as const;
export type Clipping = (typeof CLIPPINGS)[number];

/** What rising levels around zero are best multiplied by. Their two sides need not be alike. */
export function gaussianScale(levels: readonly number[], clipping: Clipping): number {
  return memoised(bestScales, `${clipping} ${levels.join()}`, () => {
    const spacing = levels[1]! - levels[0]!;
    const reach = Math.max(-levels[0]!, levels.at(-1)!);
    const sides = [levels, levels.map((level) => -level).toReversed()]
      .map((side) => side.filter((level) => level >= 0))
      .filter((side) => side.at(-1));
    const sum = (error: (side: number[]) => number): number =>
      sides.reduce((total, side) => total + error(side), 0);
    if (clipping === 'exact')
      return (
        bestClip((clip) => sum((side) => exactError(side.map((level) => (level * clip) / reach)))) / reach
      );
    if (levels.every((level, k) => level === levels[0]! + k * spacing))
      return (2 * bestClip(uniformGrid(Math.log2(levels.length)).modelledError)) / (levels.length * spacing);
    return (
      bestClip((clip) => sum((side) => floatGrid(side).modelledError((clip * side.at(-1)!) / reach))) / reach
    );
  });
}

export interface GaussianGrid {
  grid: 'uniform' | 'non-uniform' | MinifloatName;
  /** 1 to 8 for a uniform grid, and 1 to 6 for a non-uniform one. A minifloat has its own. */
  bits?: number;
}

function scaledGrid({ grid, bits }: GaussianGrid): ScaledGrid {
  if (grid === 'uniform') return uniformGrid(checkInteger('bits', bits, 1, 8));
  if (bits !== undefined)
    throw invalidArgument('bits', 'absent unless the grid is "uniform" or "non-uniform"', bits);
  return floatGrid(minifloatMagnitudes(parseMinifloat(grid)));
}

export interface GaussianQuantizer {
  /** Rising. */
  levels: number[];
  /** Half a step past a uniform grid's last level, or a float grid's last level. Null for a non-uniform grid. */
  clip: number | null;
  /** The true one, also where the model chose the clipping point. */
  meanSquaredError: number;
}

/** `clipping` is `exact`, the default, for the least true error, or `model` for the paper's clipping point. */
export function gaussianQuantizer(options: GaussianGrid & { clipping?: Clipping }): GaussianQuantizer {
  checkOptions(options, ['grid', 'bits', 'clipping']);
  const exact = checkChoice('clipping', options.clipping ?? 'exact', CLIPPINGS) === 'exact';
  const scaled = options.grid === 'non-uniform' ? undefined : scaledGrid(options);
  const clip = scaled
    ? bestClip(exact ? (tried) => exactError(scaled.levels(tried)) : scaled.modelledError)
    : null;
  const half = scaled ? scaled.levels(clip!) : lloydMax(checkInteger('bits', options.bits, 1, 6));
  return { levels: mirrored(half), clip, meanSquaredError: exactError(half) };
}

/** One point of a grid's signal-to-noise curve, in decibels: by the paper's error model, and exactly. */
export function gaussianSignalToNoise(options: GaussianGrid & { clip: number }): {
  model: number;
  exact: number;
} {
  checkOptions(options, ['grid', 'bits', 'clip']);
  if (options.grid === 'non-uniform')
    throw invalidArgument('the grid', 'one with a clipping point', options.grid);
  const [scaled, clip] = [scaledGrid(options), checkNumber('clip', options.clip, 1e-6, 1e6)];
  return {
    model: -10 * Math.log10(scaled.modelledError(clip)),
    exact: -10 * Math.log10(exactError(scaled.levels(clip))),
  };
}
