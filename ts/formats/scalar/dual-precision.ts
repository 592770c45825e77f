import { minifloatMagnitudes, parseMinifloat } from '../../codecs/minifloat.js';
import { powerOfTwoFrom } from '../../quantizers/scale-rules.js';
import type { Format, KernelForm } from '../format.js';
import type { WeightProblem } from '../problem.js';
import { type FormatSettings, judgesGroupsByOutput } from '../settings.js';
import { GROUP_UNIT, type PackedShape, type StoredPart } from '../shape.js';
import { outputErrorConflict, widthConflict } from './conflicts.js';
import { integer } from './integer.js';
import { distributionOf, integerGrids, solveScalars } from './solver.js';

const E4M3_VARIANTS = ['e4m3', 'e4m3-ieee'] as const;

async function solveDualPrecision(problem: WeightProblem): Promise<void> {
  const { engine, pieces, shape, parts, settings } = problem;
  const ceiling = minifloatMagnitudes(parseMinifloat(shape.minifloat)).at(-1)!;
  // DPQ's equation 6: the largest weight becomes the largest FP8 value.
  const { values } = await distributionOf(engine, pieces());
  const least = Math.max(-values[0]! / ceiling, values.at(-1)! / ceiling, 2 ** -120);
  const tensorScale = Math.fround(settings.scales.powerOfTwo ? powerOfTwoFrom(least) : least);
  parts.weight_scale!.write(Float32Array.of(tensorScale));
  const kind = settings.rounding.seesMinifloat ? 'dual-precision' : 'uniform';
  const form = { kind, bits: shape.bits, ceiling } as const;
  await solveScalars(problem, { ...integerGrids(shape, settings), form }, tensorScale);
}

/**
 * weight = weight_scale * E4M3(scale * (code - zero)): integer groups in the file, and FP8 values in the product.
 * A group's scale is at least 2^-6, so that no level is subnormal.
 */
export const dualPrecision: Format = {
  groupUnit: GROUP_UNIT,
  longestGroup: integer.longestGroup,
  parts(shape: PackedShape): StoredPart[] {
    return [...integer.parts(shape), { part: 'weight_scale', dtype: 'F32', shape: [1], shared: true }];
  },
  kernelForms({ minifloat }: PackedShape): KernelForm[] {
    const [below, largest] = minifloatMagnitudes(parseMinifloat(minifloat)).slice(-2) as [number, number];
    return [{ format: 'dual-precision', overflow: largest + (largest - below) / 2 }];
  },
  fault({ bits, minifloat }: PackedShape): string | undefined {
    if (bits === 8) return 'its codes are as wide as its arithmetic';
    return E4M3_VARIANTS.some((name) => name === minifloat) ? undefined : 'its minifloat is no E4M3';
  },
  conflict(settings: FormatSettings, name: string): string | undefined {
    const { bits, minifloat } = settings.weights;
    if (bits === 8) return 'dual-precision codes are narrower than FP8; use the minifloat format';
    if (![...E4M3_VARIANTS, 'standard', 'search'].includes(minifloat))
      return `dual-precision weights are multiplied as ${E4M3_VARIANTS.join(' or ')}`;
    return widthConflict(settings, name) ?? outputErrorConflict(settings, { searchesRows: false });
  },
  shapeFor: ({ weights }) => ({
    minifloat: E4M3_VARIANTS.find((name) => name === weights.minifloat) ?? 'e4m3',
  }),
  solve: solveDualPrecision,
  readsHessian: judgesGroupsByOutput,
};
