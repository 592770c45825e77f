// The file formats written a second time, from docs/file-format.md alone.
import { CODE_BITS } from '../../ts/formats/shape.js';
import { allocateLayer } from '../../ts/formats/packed-layer.js';
import { Random } from '../../ts/common/random.js';
import { scope } from './engines.js';
import { levelsOf, magnitudesOf, nearestMagnitude } from './grids.js';

export function bitRows(values: number[], perRow: number, bits: number) {
  const rowBytes = Math.ceil((perRow * bits) / 8);
  const bytes = new Uint8Array((values.length / perRow) * rowBytes);
  values.forEach((value, at) => {
    for (let bit = 0; bit < bits; bit++) {
      const place = (at % perRow) * bits + bit;
      bytes[Math.floor(at / perRow) * rowBytes + (place >> 3)] |= ((value >> bit) & 1) << (place & 7);
    }
  });
  return bytes;
}

export function bfloats(values: number[]) {
  return Uint16Array.from(new Uint32Array(Float32Array.from(values).buffer), (bits) => bits >>> 16);
}

/** Every way to store scalars that takes a kernel of its own. */
export const SCALAR_FORMATS: any[] = [
  ...['dual-grained', 'integer'].flatMap((format) => CODE_BITS.map((bits) => ({ format, bits }))),
  ...[2, 3, 4, 5, 6].map((bits) => ({ format: 'levels', bits })),
  ...[3, 4, 6].map((bits) => ({
    format: 'dual-precision',
    bits,
    minifloat: bits === 3 ? 'e4m3-ieee' : 'e4m3',
  })),
  ...['e1m0', 'e2m0', 'e2m1', 'e3m0', 'e2m1-ieee', 'e2m3', 'e3m2', 'e4m3', 'e5m2'].map((minifloat) => ({
    format: 'minifloat',
    bits: 1 + Number(minifloat[1]) + Number(minifloat[3]),
    minifloat,
  })),
];

/** What each code of a group stands for, before the row's scale. Undefined where a file may not hold the code. */
function randomGroup(
  { format, bits, minifloat },
  random: Random,
  table: number[],
  scaled: boolean,
  extreme: number,
) {
  const count = 2 ** bits;
  const codes = Array.from({ length: count }, (_, code) => code);
  let zero = extreme ? (extreme < 0 ? count - 1 : 0) : random.below(count);
  let scale = (128 + random.below(128)) / 256;
  if (format === 'integer') return { scale, zero, levels: codes.map((code) => scale * (code - zero)) };
  if (format === 'dual-grained') {
    [scale, zero] = extreme || bits === 8 ? [256 >> bits, count / 2] : [1 + random.below(256 >> bits), zero];
    const levels = codes.map((code) => scale * (code - zero));
    return {
      scale,
      zero,
      levels: levels.map((level) => (level >= -128 && level <= 127 ? level : undefined)),
    };
  }
  if (format === 'dual-precision') {
    scale *= 2 ** (random.below(12) - 5);
    const magnitudes = magnitudesOf(minifloat);
    const levelOf = (value: number) =>
      Math.abs(value) < (minifloat === 'e4m3' ? 464 : 248) ? nearestMagnitude(magnitudes, value) : undefined;
    return { scale, zero, levels: codes.map((code) => levelOf(scale * (code - zero))) };
  }
  const factor = scaled ? scale : 1;
  if (format === 'levels') return { scale, zero, levels: table.map((level) => level * factor) };
  const magnitudes = levelsOf(minifloat);
  const levels = codes.map((code) => magnitudes[code % (count / 2)] * (code < count / 2 ? factor : -factor));
  return { scale, zero, levels: levels.map((level) => (Number.isNaN(level) ? undefined : level)) };
}

/**
 * A layer of random codes and scales, and the weights that it stands for.
 * With `extreme`, every level is the lowest that the format holds (-1) or the highest (1).
 */
export function randomScalarLayer(
  { activations = 'per-token', seed = 1, extreme = 0, ...given }: any,
  home = scope,
) {
  const random = new Random(seed);
  const { format, bits, outputs, inputs } = given;
  const groupSize = format === 'dual-grained' && bits === 8 ? inputs : given.groupSize;
  const groups = Math.ceil(inputs / groupSize);
  const shifted = given.shifted && groups === 1 && ['levels', 'minifloat'].includes(format);
  const layout = { ...given, groupSize, shifted, activations, smoothing: false, hadamard: false };
  const packed = allocateLayer(home, layout, 0);
  const { parts } = packed;

  // Every other table is narrow, as AVX2 has a kernel for those.
  const reach = seed % 2 === 1 ? 128 : 16;
  const table = Array.from({ length: 2 ** bits }, () => random.below(2 * reach) - reach);
  table.splice(0, 2, -reach, reach - 1);
  const ofRows = (part, absent: number) =>
    Float32Array.from({ length: outputs }, () => (part ? 0.5 + random.uniform() : absent));
  const [rowScales, rowZeros] = [
    ofRows(parts.row_scales, parts.weight_scale ? 0.375 : 1),
    ofRows(parts.row_zeros, 0),
  ];
  const grids = Array.from({ length: outputs * groups }, () => {
    const grid = randomGroup(given, random, table, groups > 1, extreme);
    const valid = [...grid.levels.keys()].filter((code) => grid.levels[code] !== undefined);
    return { ...grid, valid: valid.toSorted((a, b) => grid.levels[a] - grid.levels[b]) };
  });
  const gridOf = (at: number) =>
    grids[Math.floor(at / inputs) * groups + Math.floor((at % inputs) / groupSize)];
  const codes = Array.from({ length: outputs * inputs }, (_, at) => {
    const { valid } = gridOf(at);
    return valid.at(extreme ? (extreme < 0 ? 0 : -1) : random.below(valid.length))!;
  });

  parts.codes.write(bitRows(codes, inputs, bits));
  parts.row_scales?.write(rowScales);
  parts.row_zeros?.write(rowZeros);
  parts.weight_scale?.write(rowScales.subarray(0, 1));
  parts.levels?.write(Int8Array.from(table));
  parts.groups?.write(Uint8Array.from(grids, ({ scale, zero }) => ((scale - 1) << bits) | zero));
  parts.steps?.write(bfloats(grids.map(({ scale }) => scale)));
  parts.zeros?.write(
    bitRows(
      grids.map(({ zero }) => zero),
      groups,
      bits,
    ),
  );
  const data = Float64Array.from(codes, (code, at) => {
    const row = Math.floor(at / inputs);
    return (gridOf(at).levels[code] - rowZeros[row]) * rowScales[row];
  });
  return { packed, weights: { data, shape: [outputs, inputs] } };
}
