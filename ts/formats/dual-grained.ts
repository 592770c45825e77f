import { LIMITS } from '../common/limits.js';
import { bitRows, type Format, groupCount, type PackedShape, type StoredPart } from './format.js';

/**
 * weight = row_scale * multiplier * (code - zero), where multiplier * (code - zero) fits INT8.
 *
 * A multiplier above 2^(8 - bits) would spread the codes past INT8, so a group's pair takes one byte:
 *
 *      7            bits  bits-1        0
 *     [  multiplier - 1  ][     zero     ]
 *
 * At 8 bits the multiplier is 1 and the zero 128, and no group bytes are stored: plain INT8 rows.
 */
export const dualGrained: Format = {
  rowScaled: true,
  longestGroup: LIMITS.inputs,
  parts(shape: PackedShape): StoredPart[] {
    const { outputs, inputs, bits } = shape;
    return [
      bitRows('codes', outputs, inputs, bits),
      ...(bits < 8 ? [bitRows('groups', outputs, groupCount(shape), 8)] : []),
      { part: 'row_scales', dtype: 'F32', shape: [outputs] },
    ];
  },
  kernelForms: () => [{ format: 'dual-grained' }],
};
