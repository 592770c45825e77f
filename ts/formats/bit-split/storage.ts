// A 6-bit integer q as a dense INT4 part l and a sparse high part h:
//
//     exact:   q = 16 h + l,     h from -2 to 2
//     halved:  q = 16 h + 2 l,   h from -1 to 1, and 0 for q from -16 to 14
//
// The second is ZipperQuant's, and holds only even q.
import { LowbitError } from '../../common/errors.js';
import { LIMITS } from '../../common/limits.js';
import { addon } from '../../native/addon.js';
import type { Engine } from '../../native/engine.js';
import type { Handle } from '../../native/handles.js';
import { type Scope, withScope } from '../../native/memory.js';
import type { Storage } from '../format.js';
import type { Split } from '../settings.js';
import { bitRows, GROUP_UNIT, type PackedShape, type Parts, type StoredPart } from '../shape.js';

export const LOW_BITS = 4;

const LOW_ZERO = 8;

/** The bits of the grid that weights are rounded to, and of a digit of h. Then h's value, in levels of that grid. */
export function splitShape(split: Split): { gridBits: number; digitBits: number; highScale: number } {
  return split === 'exact'
    ? { gridBits: 6, digitBits: 3, highScale: 16 }
    : { gridBits: 5, digitBits: 2, highScale: 8 };
}

/** For each code of that grid: the code of l, and the digit of h, which is its magnitude under a sign bit. */
export function splitCodes(split: Split): { low: number; digit: number }[] {
  const { gridBits, digitBits, highScale } = splitShape(split);
  return Array.from({ length: 2 ** gridBits }, (_, code) => {
    const level = code - 2 ** (gridBits - 1);
    const high = split === 'exact' ? (level + LOW_ZERO) >> 4 : (level >> 3) + Number(level < 0);
    return {
      low: level - highScale * high + LOW_ZERO,
      digit: high < 0 ? 2 ** (digitBits - 1) - high : high,
    };
  });
}

/** weight = row_scale * (code - 8 + highScale * h). Only the input channels in `high_channels` have an h. */
export const splitStorage: Storage = {
  decoderLayersOnly: true,
  groupUnit: GROUP_UNIT,
  longestGroup: LIMITS.inputs,
  parts({ outputs, inputs, split, highChannels = 0 }: PackedShape): StoredPart[] {
    return [
      bitRows('codes', outputs, inputs, LOW_BITS),
      { part: 'row_scales', dtype: 'F32', shape: [outputs] },
      { part: 'high_channels', dtype: 'I32', shape: [highChannels], shared: true },
      bitRows('high_digits', outputs, highChannels, splitShape(split!).digitBits),
    ];
  },
  // Every channel may need a high part.
  largestShape: ({ inputs }) => ({ highChannels: inputs }),
  kernelForms: () => [{ format: 'dual-grained' }],
  kernelParts: async (_: Engine, scope: Scope, { outputs }: PackedShape, parts: Parts) => [
    { ...parts, groups: scope.copyOf(new Uint8Array(outputs).fill(LOW_ZERO)) },
  ],
  async loadSparsePart(engine, scope, { shape, parts, rowScales }): Promise<Handle | undefined> {
    const digits = parts.high_digits!;
    if (digits.size === 0) return undefined;
    const { digitBits: bits, highScale } = splitShape(shape.split!);
    const channels = parts.high_channels!.read(new Int32Array(shape.highChannels!));
    if (channels.some((channel) => channel < 0 || channel >= shape.inputs))
      throw new LowbitError('INVALID_CHECKPOINT', 'A high channel is not one of the inputs.');
    const planes = scope.adopt(addon().createHighPlanes());
    await withScope((temporary) => {
      const scales = temporary.vector(rowScales(highScale));
      return engine.run('loadHighPlanes', { planes, scales, columns: shape.inputs, bits, channels, digits });
    });
    return planes;
  },
  fault({ bits, groupSize, inputs, split, highChannels = Infinity }: PackedShape): string | undefined {
    const isWhole = bits === LOW_BITS && groupSize === inputs && split && highChannels <= inputs;
    return isWhole ? undefined : 'it needs 4 bits, one group, a split and no more high channels than inputs';
  },
};
