import type { Format, KernelForm, PackedShape, StoredPart } from './format.js';
import { integer } from './integer.js';
import { minifloatMagnitudes, parseMinifloat } from '../codecs/minifloat.js';

export const E4M3_VARIANTS = ['e4m3', 'e4m3-ieee'] as const;

/**
 * weight = weight_scale * E4M3(step * (code - zero)): integer groups in the file, and FP8 values in the product.
 * A step is at least 2^-6, so that no level is subnormal.
 */
export const dualPrecision: Format = {
  rowScaled: false,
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
};
