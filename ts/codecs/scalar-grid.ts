// Symmetric integers and minifloats as one kind of grid, counted in its smallest positive level.
import { MOST_EXPONENT_BITS } from '../common/native-constants.js';
import type { ScalarGrid } from '../native/operations.js';
import { minifloatMagnitudes, type MinifloatName, parseMinifloat } from './minifloat.js';

/** `intB` spans ±(2^(B-1) - 1). */
export type GridName = `int${number}` | MinifloatName;

export function isLayerMinifloat(name: unknown): name is MinifloatName {
  try {
    return parseMinifloat(name).exponentBits <= MOST_EXPONENT_BITS;
  } catch {
    return false;
  }
}

export function isGridName(name: unknown): name is GridName {
  return (typeof name === 'string' && /^int[2-8]$/.test(name)) || isLayerMinifloat(name);
}

export function minifloatBits(name: MinifloatName): number {
  const { exponentBits, mantissaBits } = parseMinifloat(name);
  return 1 + exponentBits + mantissaBits;
}

/** From the widest mantissa to the widest exponent. */
export function minifloatsOf(bits: number): MinifloatName[] {
  const length = Math.min(bits - 1, MOST_EXPONENT_BITS);
  return Array.from({ length }, (_, index) => `e${index + 1}m${bits - 2 - index}` as const);
}

/** The usual one: E2M1, E2M3 and E4M3 for 4, 6 and 8 bits. */
export function standardMinifloat(bits: number): MinifloatName {
  return minifloatsOf(bits)[bits === 8 ? 3 : Math.min(1, bits - 2)]!;
}

/** From zero up, in the order of their codes. */
export function gridMagnitudes(name: GridName): number[] {
  if (name.startsWith('int')) return Array.from({ length: 2 ** (Number(name[3]) - 1) }, (_, level) => level);
  const magnitudes = minifloatMagnitudes(parseMinifloat(name));
  return magnitudes.map((magnitude) => magnitude / magnitudes[1]!);
}

/** Rising magnitudes, after their negatives. */
export function mirrored(half: readonly number[]): number[] {
  return [...half.flatMap((level) => (level > 0 ? [-level] : [])).toReversed(), ...half];
}

export function gridLevels(name: GridName): number[] {
  return mirrored(gridMagnitudes(name));
}

export function scalarGrid(name: GridName): ScalarGrid {
  const mantissaBits = name.startsWith('int') ? 7 : parseMinifloat(name).mantissaBits;
  return { mantissaBits, largest: gridMagnitudes(name).at(-1)! };
}

export function fitsInt8(name: GridName): boolean {
  return scalarGrid(name).largest <= 127;
}
