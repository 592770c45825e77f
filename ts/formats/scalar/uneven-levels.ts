// What is shared by the formats whose codes stand for levels that need not be evenly spaced:
//
//   weight = row_scale * (level - row_zero)    with one group in a row; row_zero is 0 unless `shifted`
//   weight = scale * level                     with more; the scales are the part `steps`
import type { GridForm } from '../../native/jobs.js';
import type { GridSettings } from '../../quantizers/scale-search.js';
import type { FormatSettings } from '../settings.js';
import { bitRows, groupCount, type PackedShape, type StoredPart } from '../shape.js';
import { integerGrids } from './solver.js';

export function scaledCodes(shape: PackedShape): StoredPart[] {
  const { outputs, inputs, bits, shifted } = shape;
  const groups = groupCount(shape);
  const ofRows = (part: string): StoredPart => ({ part, dtype: 'F32', shape: [outputs] });
  return [
    bitRows('codes', outputs, inputs, bits),
    groups > 1 ? { part: 'steps', dtype: 'BF16', shape: [outputs, groups] } : ofRows('row_scales'),
    ...(shifted ? [ofRows('row_zeros')] : []),
  ];
}

export function shiftFault(shape: PackedShape): string | undefined {
  return shape.shifted && groupCount(shape) > 1 ? 'it has both groups and shifts' : undefined;
}

/** A row without groups may be shifted off zero. */
export function shiftFor(
  { weights }: FormatSettings,
  { groupSize, inputs }: PackedShape,
): Partial<PackedShape> {
  return !weights.symmetric && groupSize === inputs ? { shifted: true } : {};
}

export function unevenGrids(
  shape: PackedShape,
  settings: FormatSettings,
  form: Omit<GridForm, 'bits'>,
  levels: readonly number[],
): GridSettings {
  const { bits, groupSize, inputs, shifted } = shape;
  return {
    ...integerGrids(shape, settings),
    form: { ...form, bits, floatScales: groupSize >= inputs },
    levels,
    symmetric: !shifted,
  };
}
