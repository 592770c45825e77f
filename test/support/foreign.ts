// Other tools' files, written a second time. test/reference/foreign_weights.py gives those tools the same numbers.
import { createHash } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { GGML_TYPES } from '../../ts/io/gguf/types.js';
import { safetensorsOf } from '../io/folders.js';
import { tinyModel } from './models.js';
import { bitRows } from './stored-weights.js';

export const BLOCK_TYPES = [...GGML_TYPES].flatMap(([name, { weights }]) => (weights > 1 ? [name] : []));

/** The high bytes of a block's halves. */
const HALVES = {
  Q4_1: [1, 3],
  Q5_1: [1, 3],
  Q2_K: [81, 83],
  Q3_K: [109],
  Q4_K: [1, 3],
  Q5_K: [1, 3],
  Q6_K: [209],
};

export function digestOf(array: ArrayBufferView) {
  return createHash('sha256')
    .update(array as Uint8Array)
    .digest('hex')
    .slice(0, 16);
}

/** Any bytes, but for scales that are small and finite. */
export function ggmlBlocks(type: string, count: number) {
  const { weights, bytes: size } = GGML_TYPES.get(type)!;
  const bytes = Uint8Array.from({ length: (count / weights) * size }, (_, at) => {
    const mixed = Math.imul(at, 2654435761);
    return Math.imul(mixed ^ (mixed >>> 15), 2246822519) >>> 24;
  });
  for (let first = 0; first < bytes.length; first += size) {
    if (type === 'MXFP4') bytes[first] = 120 + (bytes[first] % 4);
    else for (const at of HALVES[type] ?? [1]) bytes[first + at] &= 0x8f;
  }
  return bytes;
}

function table(rows: number, columns: number, at: (row: number, column: number) => number) {
  return Array.from({ length: rows * columns }, (_, place) =>
    at(Math.floor(place / columns), place % columns),
  );
}

/** [lines, numbers in words] */
function words(lines: number, length: number, bits: number, at: (line: number, place: number) => number) {
  const count = Math.ceil((length * bits) / 32);
  const padded = Math.floor((32 * count) / bits);
  const bytes = bitRows(
    table(lines, padded, (line, place) => (place < length ? at(line, place) : 0)),
    padded,
    bits,
  );
  return { dtype: 'I32', shape: [lines, count], data: new Int32Array(Uint8Array.from(bytes).buffer) };
}

function turned({ dtype, shape: [rows, columns], data }) {
  const values = table(columns, rows, (column, row) => data[row * columns + column]);
  return { dtype, shape: [columns, rows], data: data.constructor.from(values) };
}

/** For numbers that they hold exactly. */
function floats(dtype: string, shape: number[], values: number[]) {
  const bits = new Uint32Array(Float32Array.from(values).buffer);
  const half = (own: number) => (dtype === 'BF16' ? own >>> 16 : (own - (112 << 23)) >>> 13);
  return { dtype, shape, data: dtype === 'F32' ? bits : Uint16Array.from(bits, half) };
}

export interface Grouped {
  method: 'gptq' | 'gptq_v2' | 'awq' | 'pack-quantized' | 'int-quantized';
  bits: number;
  groupSize: number;
  shuffled?: boolean;
  symmetric?: boolean;
  dtype?: string;
  activations?: object;
}

export function groupedTensors(outputs: number, inputs: number, settings: Grouped) {
  const { method, bits, groupSize, shuffled, symmetric, dtype = 'F16' } = settings;
  const groups = Math.ceil(inputs / groupSize);
  const code = (output, input) => (7 * output + 13 * input + ((output * input) % 5)) % 2 ** bits;
  const zero = (output, group) =>
    symmetric ? 2 ** (bits - 1) : 1 + ((3 * output + 5 * group) % (2 ** bits - 1));
  const scale = (output, group) => (1 + ((output + 3 * group) % 7)) / 2 ** (bits + 4);
  const groupOf = (input) => Math.floor(((input * (shuffled ? 37 : 1)) % inputs) / groupSize);
  const order = { dtype: 'I32', shape: [inputs], data: Int32Array.from(Array(inputs).keys(), groupOf) };
  const scales = floats(dtype, [outputs, groups], table(outputs, groups, scale));
  const awqOutput = (place) => place - (place % 8) + [0, 2, 4, 6, 1, 3, 5, 7][place % 8];
  const signed = (columns, at) => ({
    dtype: 'I8',
    shape: [outputs, columns],
    data: Int8Array.from(table(outputs, columns, at), (value) => value - 128),
  });
  const gptq = () => ({
    qweight: turned(words(outputs, inputs, bits, code)),
    qzeros: words(groups, outputs, bits, (group, output) => zero(output, group) - Number(method === 'gptq')),
    scales: turned(scales),
    g_idx: order,
  });
  const stored = {
    gptq,
    gptq_v2: gptq,
    awq: () => ({
      qweight: words(inputs, outputs, bits, (input, place) => code(awqOutput(place), input)),
      qzeros: words(groups, outputs, bits, (group, place) => zero(awqOutput(place), group)),
      scales: turned(scales),
    }),
    'pack-quantized': () => ({
      weight_packed: words(outputs, inputs, bits, code),
      weight_scale: scales,
      ...(!symmetric && {
        weight_zero_point: turned(words(groups, outputs, bits, (group, output) => zero(output, group))),
      }),
      ...(shuffled && { weight_g_idx: order }),
    }),
    'int-quantized': () => ({
      weight: signed(inputs, code),
      weight_scale: scales,
      ...(!symmetric && { weight_zero_point: signed(groups, zero) }),
    }),
  }[method]() as Record<string, any>;
  const weight = (output, input) =>
    scale(output, groupOf(input)) * (code(output, input) - zero(output, groupOf(input)));
  return { stored, weights: Float32Array.from(table(outputs, inputs, weight)) };
}

function configOf({ method, bits, groupSize, shuffled, symmetric = false, activations }: Grouped) {
  if (method === 'awq') return { quant_method: 'awq', bits, group_size: groupSize, version: 'GEMM' };
  if (method.startsWith('gptq'))
    return {
      quant_method: 'gptq',
      bits,
      group_size: groupSize,
      desc_act: shuffled,
      checkpoint_format: method,
    };
  const weights = { num_bits: bits, symmetric, strategy: 'group', group_size: groupSize };
  return {
    quant_method: 'compressed-tensors',
    format: method,
    config_groups: { all: { weights, input_activations: activations } },
  };
}

export function writeTensors(folder: string, tensors: Map<string, any>) {
  let end = 0;
  const header = [...tensors].map(([name, { dtype = 'F32', shape, data }]) => [
    name,
    { dtype, shape, data_offsets: [end, (end += data.byteLength)] },
  ]);
  const bytes = Buffer.concat(
    [...tensors.values()].map(({ data }) => Buffer.from(data.buffer, data.byteOffset, data.byteLength)),
  );
  writeFileSync(join(folder, 'model.safetensors'), safetensorsOf(Object.fromEntries(header), bytes));
}

export function changeConfig(folder: string, changes: object) {
  const path = join(folder, 'config.json');
  writeFileSync(path, JSON.stringify({ ...JSON.parse(readFileSync(path, 'utf8')), ...changes }));
}

const SIZES = {
  hidden_size: 96,
  intermediate_size: 352,
  num_hidden_layers: 1,
  num_attention_heads: 4,
  num_key_value_heads: 2,
};

/** A tiny model in that tool's form, and the float model that it stands for. */
export function groupedModel(settings: Grouped, edit = (_tensors: Map<string, any>) => {}) {
  const [tensors, weights] = [new Map<string, any>(), new Map<string, Float32Array>()];
  const replace = (all) => {
    for (const [name, tensor] of all) {
      const layer = /^(.*_proj)\.weight$/.exec(name)?.[1];
      const own = layer && groupedTensors(tensor.shape[0], tensor.shape[1], settings);
      if (own) weights.set(layer, (tensor.data = own.weights));
      for (const [part, stored] of own ? Object.entries(own.stored) : [])
        tensors.set(`${layer}.${part}`, stored);
      if (!own) tensors.set(name, tensor);
    }
  };
  const [floatFolder, folder] = [tinyModel('qwen2', SIZES, { edit: replace }), tinyModel('qwen2', SIZES)];
  edit(tensors);
  writeTensors(folder, tensors);
  const config = configOf(settings);
  changeConfig(folder, { quantization_config: config });
  return { folder, floatFolder, weights, config };
}
