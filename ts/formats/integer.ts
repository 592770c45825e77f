import { LIMITS } from '../common/limits.js';
import { bitRows, type Format, groupCount, type PackedShape, type StoredPart } from './format.js';

/**
 * weight = step * (code - zero), with a step and a zero for each group.
 * Steps are bfloat16, which has the range of a float. Codes are chosen after the step is rounded, so its
 * short fraction costs nothing.
 */
export const integer: Format = {
  rowScaled: false,
  // code - zero reaches 255, twice what INT8 does.
  longestGroup: LIMITS.inputs / 2,
  parts(shape: PackedShape): StoredPart[] {
    const { outputs, inputs, bits } = shape;
    return [
      bitRows('codes', outputs, inputs, bits),
      { part: 'steps', dtype: 'BF16', shape: [outputs, groupCount(shape)] },
      bitRows('zeros', outputs, groupCount(shape), bits),
    ];
  },
  kernelForms: () => [{ format: 'integer' }],
};
