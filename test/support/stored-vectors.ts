// The vector formats written a second time, from docs/file-format.md alone.
import { allocateLayer } from '../../ts/formats/packed-layer.js';
import { Random } from '../../ts/common/random.js';
import { scope } from './engines.js';
import { countVectors, encodeVector, randomVector } from './pyramid.js';
import { bfloats, bitRows } from './stored-weights.js';

/** A pyramid's `size` replaces the group size that a test asks for, and so does a codebook's. */
export const VECTOR_FORMATS: any[] = [
  { format: 'codebook', bits: 2, dimensions: 1, bookRows: 4, bookColumns: 64, bookRank: 2 },
  { format: 'codebook', bits: 4, dimensions: 1, bookRows: 4, bookColumns: 256 },
  { format: 'codebook', bits: 2, dimensions: 2, bookRows: 8, bookColumns: 96 },
  { format: 'codebook', bits: 3, dimensions: 2, bookRows: 32, bookColumns: 128 },
  { format: 'codebook', bits: 3, dimensions: 2, bookRows: 32, bookColumns: 256, size: 16 },
  { format: 'codebook', bits: 4, dimensions: 2, bookRows: 64, bookColumns: 256 },
  { format: 'codebook', bits: 2, dimensions: 4, bookRows: 128, bookColumns: 64 },
  { format: 'pyramid', bits: 3, gainBits: 16, pulseBits: 4, size: 128 },
  { format: 'pyramid', bits: 2.7, gainBits: 3, pulseBits: 5, size: 8 },
  { format: 'pyramid', bits: 6, gainBits: 16, pulseBits: 8, size: 24 },
  { format: 'pyramid', bits: 7, gainBits: 8, pulseBits: 10, size: 32 },
  ...[2, 3, 4, 5].map((bits) => ({ format: 'trellis', bits, size: 2 ** 20 })),
];

function toBfloat(value: number) {
  const bits = new Uint32Array(Float32Array.of(value).buffer)[0];
  return new Float32Array(Uint32Array.of((bits + 0x8000) & 0xffff0000).buffer)[0];
}

function fillCodebook({ layout, parts }, random: Random) {
  const { outputs, inputs, bits, dimensions, bookRows, bookColumns, bookRank, groupSize } = layout;
  const draw = (length: number, below: number) => Array.from({ length }, () => random.below(below));
  const entries = 2 ** (bits * dimensions);
  const vectors = dimensions === 1 ? inputs : 4 * Math.ceil(inputs / (4 * dimensions));
  const [across, groups] = [Math.ceil(inputs / bookColumns), Math.ceil(inputs / groupSize)];
  const [codes, rowCodes, groupCodes] = [
    draw(outputs * vectors, entries),
    draw(outputs, 20),
    draw(outputs * groups, 16),
  ];
  const stored = Int8Array.from(draw(parts.codebooks.size, 256));
  const basis = Float32Array.from({ length: (bookRank ?? 0) * entries }, () => random.normal());
  parts.codes.write(bitRows(codes, vectors, bits * dimensions));
  parts.codebooks.write(stored);
  parts.row_codes.write(Uint8Array.from(rowCodes));
  parts.weight_scale.write(Float32Array.of(0.3));
  parts.basis?.write(basis);
  parts.block_codes?.write(bitRows(groupCodes, groups, 4));

  return Float64Array.from({ length: outputs * inputs }, (_, at) => {
    const [row, column] = [Math.floor(at / inputs), at % inputs];
    const code = codes[row * vectors + 4 * Math.floor(column / (4 * dimensions)) + (column % 4)];
    const codebook = Math.floor(row / bookRows) * across + Math.floor(column / bookColumns);
    let level = bookRank
      ? 0
      : stored[(codebook * entries + code) * dimensions + (Math.floor(column / 4) % dimensions)];
    for (let r = 0; r < (bookRank ?? 0); r++)
      level += stored[codebook * bookRank + r] * basis[r * entries + code];
    if (bookRank) level = Math.max(-127, Math.min(127, Math.round(level)));
    const groupScale =
      groups > 1 ? toBfloat(2 ** (-groupCodes[row * groups + Math.floor(column / groupSize)] / 4)) : 1;
    return Math.fround(0.3) * 2 ** (-rowCodes[row] / 8) * groupScale * level;
  });
}

function fillPyramid({ layout, parts }, random: Random) {
  const { outputs, inputs, bits, groupSize, gainBits, pulseBits } = layout;
  const groups = Array.from({ length: Math.ceil(inputs / groupSize) }, (_, group) => {
    const size = Math.min(groupSize, inputs - group * groupSize);
    const codeBits = Math.floor(size * bits + 1e-9);
    const most = size * 2 ** (Math.ceil(codeBits / size) - 1);
    let pulses = 1;
    while (pulses < most && countVectors(size, pulses + 1) <= 2n ** BigInt(codeBits)) pulses++;
    return { size, codeBits, pulses };
  });
  const levels = Float32Array.from({ length: 2 ** Math.min(gainBits, 8) }, () => 0.1 + random.uniform());
  const [codeBits, gains, norms, data]: number[][] = [[], [], [], []];
  for (let row = 0; row < outputs; row++) {
    norms.push(toBfloat(1 + random.uniform()));
    for (const { size, codeBits: length, pulses } of groups) {
      const vector = randomVector(random, size, pulses, 2 ** (pulseBits - 1) - 1);
      codeBits.push(...[...encodeVector(vector).toString(2).padStart(length, '0')].toReversed().map(Number));
      gains.push(gainBits === 16 ? toBfloat(random.normal()) : random.below(levels.length));
      const amplitude = Math.fround(
        Math.fround(norms[row] * Math.sqrt(size / groupSize)) * levels[gains.at(-1)!],
      );
      const norm = Math.fround(Math.sqrt(vector.reduce((sum, pulse) => sum + pulse * pulse, 0)));
      const gain = gainBits === 16 ? gains.at(-1)! : toBfloat(amplitude / norm);
      data.push(...vector.map((pulse) => gain * pulse));
    }
  }
  parts.codes.write(bitRows(codeBits, codeBits.length / outputs, 1));
  parts.gains.write(gainBits === 16 ? bfloats(gains) : bitRows(gains, groups.length, gainBits));
  parts.row_norms?.write(bfloats(norms));
  parts.gain_levels?.write(levels);
  return Float64Array.from(data);
}

/** The level of a weight whose own code is c[0], and whose run has c[1], c[2] ... before it. */
export function trellisLevel(bits: number, tables: ArrayLike<number>, c: number[]) {
  const [outer, inner] = {
    2: [(4 * c[0] + c[1]) ^ (4 * c[4] + c[5]), 4 * c[2] + c[3]],
    3: [c[0] ^ c[3], c[1] + c[2]],
    4: [c[0] ^ c[2], c[1]],
    5: [c[0] ^ c[2], c[1] % 16],
  }[bits]!;
  return tables[outer] + tables[32 + inner] - 64;
}

/** The tables are random unless the layout gives them. */
function fillTrellis({ layout, parts }, random: Random) {
  const { outputs, inputs, bits } = layout;
  const share = 2 + random.below(126);
  const tables =
    layout.tables ?? Array.from({ length: 48 }, (_, at) => random.below(at < 32 ? share : 129 - share));
  const codes = Array.from({ length: outputs * inputs }, () => random.below(2 ** bits));
  const starts = Uint8Array.from({ length: 4 * outputs }, () => random.below(256));
  const scales = Float32Array.from({ length: outputs }, () => 0.1 + random.uniform());
  parts.codes.write(bitRows(codes, inputs, bits));
  parts.row_scales.write(scales);
  parts.levels.write(Uint8Array.from(tables));
  parts.starts.write(starts);
  return Float64Array.from(codes, (_, at) => {
    const [row, step, run] = [Math.floor(at / inputs), (at % inputs) >> 2, (at % inputs) % 4];
    const window = [0, 1, 2, 3, 4, 5].map((back) =>
      back <= step ? codes[at - 4 * back] : (starts[4 * row + run] >> ((back - step - 1) * bits)) % 2 ** bits,
    );
    return scales[row] * trellisLevel(bits, tables, window);
  });
}

/** A layer of random codes, and the weights that it stands for. */
export function randomVectorLayer(
  { activations = 'per-token', seed = 1, size, ...given }: any,
  home = scope,
) {
  const groupSize = Math.min(size ?? given.groupSize, given.inputs);
  const packed = allocateLayer(
    home,
    { ...given, groupSize, activations, smoothing: false, hadamard: false },
    0,
  );
  const data = { codebook: fillCodebook, pyramid: fillPyramid, trellis: fillTrellis }[given.format](
    packed,
    new Random(seed),
  );
  return { packed, weights: { data, shape: [given.outputs, given.inputs] } };
}
