import { readBfloats } from '../../codecs/bfloat.js';
import { constantBitRows, readBitRows } from '../../codecs/bit-rows.js';
import { lengthShare, pyramidsOf } from '../../codecs/pyramid-code.js';
import { MOST_LEVEL_BITS, SHORTEST_GROUP } from '../../common/native-constants.js';
import type { Engine } from '../../native/engine.js';
import type { Matrix, Scope } from '../../native/memory.js';
import { LONGEST_SPAN } from '../../native/operations.js';
import type { KernelForm, Storage } from '../format.js';
import {
  bitRows,
  GROUP_UNIT,
  groupCount,
  type PackedShape,
  partBytes,
  type Parts,
  type StoredPart,
} from '../shape.js';

interface Plane extends KernelForm {
  bits: number;
  zero: number;
}

/** Groups of whole chunks run as integer groups. Shorter ones run as a table of whole numbers. */
function planesOf({ groupSize, inputs, pulseBits }: PackedShape): Plane[] {
  const inChunks = groupSize % GROUP_UNIT === 0 || groupSize >= inputs;
  const high = Math.min(pulseBits!, inChunks ? 8 : MOST_LEVEL_BITS);
  const low = pulseBits! - high;
  const planes = [
    { bits: high, zero: 2 ** (high - 1), rowFactor: 2 ** low },
    ...(low > 0 ? [{ bits: low, zero: 0 }] : []),
  ];
  return planes.map((plane) =>
    inChunks
      ? { ...plane, format: 'integer' }
      : {
          ...plane,
          format: 'codebook',
          levels: Int8Array.from({ length: 2 ** plane.bits }, (_, code) => code - plane.zero),
        },
  );
}

function amplitudesOf(scope: Scope, shape: PackedShape, parts: Parts): Matrix {
  const groups = groupCount(shape);
  const levels = parts.gain_levels!.read(new Float32Array(2 ** shape.gainBits!));
  const norms = readBfloats(parts.row_norms!);
  const codes = readBitRows(parts.gains!, groups, shape.gainBits!);
  const amplitudes = new Float32Array(codes.length);
  for (let group = 0; group < groups; group++) {
    const share = lengthShare(shape, group);
    for (let row = 0, at = group; row < shape.outputs; row++, at += groups)
      amplitudes[at] = Math.fround(norms[row]! * share) * levels[codes[at]!]!;
  }
  return scope.matrix(shape.outputs, groups).write(amplitudes);
}

/**
 * weight = gain * pulse, where a group's pulses are the vector that its code numbers.
 *
 *     a row of codes:   [ group 0: floor(groupSize * bits) bits ][ group 1 ] ... [ to a whole byte ]
 *
 * With Beta quantiles, gain = bfloat16(row_norm * gain_levels[code] / |pulses|).
 */
export const pyramidStorage: Storage = {
  fractionalBits: true,
  longestGroup: LONGEST_SPAN,
  groupUnit: SHORTEST_GROUP,
  parts(shape: PackedShape): StoredPart[] {
    const { outputs, inputs, groupSize, bits, gainBits } = shape;
    const groups = groupCount(shape);
    const { codeBits, lastCodeBits } = pyramidsOf(inputs, groupSize, bits);
    const codes = bitRows('codes', outputs, (groups - 1) * codeBits + lastCodeBits, 1);
    if (gainBits === 16) return [codes, { part: 'gains', dtype: 'BF16', shape: [outputs, groups] }];
    return [
      codes,
      bitRows('gains', outputs, groups, gainBits!),
      { part: 'row_norms', dtype: 'BF16', shape: [outputs] },
      { part: 'gain_levels', dtype: 'F32', shape: [2 ** gainBits!], shared: true },
    ];
  },
  kernelForms: planesOf,
  async kernelParts(engine: Engine, scope: Scope, shape: PackedShape, parts: Parts): Promise<Parts[]> {
    const { outputs: rows, inputs: columns } = shape;
    const storesGains = shape.gainBits === 16;
    const scales = storesGains ? parts.gains! : scope.bytes(2 * rows * groupCount(shape));
    const planes = planesOf(shape).map((plane) => ({
      ...plane,
      codes: scope.bytes(partBytes(bitRows('', rows, columns, plane.bits))),
    }));
    await engine.run('decodePyramids', {
      rows,
      columns,
      pyramids: pyramidsOf(columns, shape.groupSize, shape.bits),
      codes: parts.codes!,
      planes,
      ...(!storesGains && { amplitudes: amplitudesOf(scope, shape, parts), scales }),
    });
    return planes.map((plane) => ({
      codes: plane.codes,
      steps: scales,
      ...(plane.format === 'integer' && {
        zeros: constantBitRows(scope, rows, groupCount(shape), plane.bits, plane.zero),
      }),
    }));
  },
  fault({ groupSize, gainBits, pulseBits }: PackedShape): string | undefined {
    if (groupSize > LONGEST_SPAN) return `its groups are longer than ${LONGEST_SPAN}`;
    return gainBits && pulseBits ? undefined : 'it lacks gainBits or pulseBits';
  },
};
