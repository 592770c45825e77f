// Experts that a checkpoint fuses into one tensor for each kind of layer, as a tensor for each expert and layer.
//
//   gate_up_proj          [experts, 2 * inner, width], the gate's rows first
//   down_proj             [experts, width, inner]
//
// gpt-oss stores each expert's matrix transposed, lets the gate and the way up alternate, and has ..._bias beside them.
// In MXFP4 its matrices are not transposed:
//
//   ..._blocks            [experts, outputs, inputs / 32, 16] bytes of two E2M1 codes, the earlier in the low half
//   ..._scales            [experts, outputs, inputs / 32] exponents, plus 127
import { setImmediate } from 'node:timers/promises';
import { LowbitError } from '../common/errors.js';
import { LIMITS } from '../common/limits.js';
import type { Checkpoint, TensorInfo } from '../io/checkpoint.js';
import { excerpt, isRecord } from '../io/json.js';
import { byteLength, CHUNK_BYTES } from '../io/safetensors.js';
import { FLOAT_TYPES } from '../runtime/tensors.js';

const FUSED = /^(.*\.experts)\.(gate_up_proj|down_proj)(_bias|_blocks)?$/;
const MIXTRAL_PARTS: Record<string, string> = { gate_proj: 'w1', up_proj: 'w3', down_proj: 'w2' };
const BLOCK_WEIGHTS = 32;

type Elements = Uint16Array | Uint32Array;

/** One expert's share of a fused tensor. */
interface Slab {
  dtype: string;
  outputs: number;
  /** Absent for a bias. */
  inputs?: number;
  /** Returns a function that writes the row of an output. */
  open(expert: number): Promise<(output: number, row: Elements) => void>;
}

export function isMxfp4({ quantization_config: settings }: Record<string, unknown>): boolean {
  return isRecord(settings) && settings.quant_method === 'mxfp4';
}

function misshapen({ file, name, dtype, shape }: TensorInfo, expected: string): LowbitError {
  return new LowbitError(
    'INVALID_CHECKPOINT',
    `${file}: expected ${excerpt(name)} to be ${expected}, but it is ${dtype} of [${shape.join(', ')}].`,
  );
}

function elementsOf(dtype: string, buffer: ArrayBuffer): Elements {
  return dtype === 'F32' ? new Uint32Array(buffer) : new Uint16Array(buffer);
}

async function readShare(
  checkpoint: Checkpoint,
  { name, bytes, shape }: TensorInfo,
  expert: number,
): Promise<Uint8Array<ArrayBuffer>> {
  const share = new Uint8Array(bytes / shape[0]!);
  await checkpoint.readPart(name, expert * share.length, share.length, (chunk, offset) =>
    share.set(chunk, offset),
  );
  return share;
}

function floatSlab(checkpoint: Checkpoint, info: TensorInfo, isBias: boolean, transposed: boolean): Slab {
  const { dtype, shape } = info;
  if (!FLOAT_TYPES.includes(dtype) || shape.length !== (isBias ? 2 : 3))
    throw misshapen(info, `floats, with a ${isBias ? 'vector' : 'matrix'} for each expert`);
  const [outputs, inputs] = (transposed ? shape.slice(1).toReversed() : shape.slice(1)) as [number, number?];
  const open: Slab['open'] = async (expert) => {
    const all = elementsOf(dtype, (await readShare(checkpoint, info, expert)).buffer);
    if (!transposed)
      return (output, row) => row.set(all.subarray(output * row.length, (output + 1) * row.length));
    return (output, row) => {
      for (let input = 0; input < row.length; input++) row[input] = all[input * outputs + output]!;
    };
  };
  return { dtype, outputs, inputs, open };
}

/** The bfloat16 of each exponent and code, which holds it exactly. The last exponent means NaN. */
function mxfp4Table(): Uint16Array {
  const magnitudes = [0, 0.5, 1, 1.5, 2, 3, 4, 6];
  const values = Float32Array.from({ length: 256 * 16 }, (_, at) =>
    at >> 4 === 255 ? NaN : (at & 8 ? -1 : 1) * magnitudes[at & 7]! * 2 ** ((at >> 4) - 127),
  );
  return Uint16Array.from(new Uint32Array(values.buffer), (bits) => bits >>> 16);
}

function mxfp4Slab(
  checkpoint: Checkpoint,
  blocks: TensorInfo,
  scales: TensorInfo | undefined,
  table: Uint16Array,
): Slab {
  const [, outputs, count, bytes] = blocks.shape as [number, number, number, number];
  if (blocks.dtype !== 'U8' || blocks.shape.length !== 4 || 2 * bytes !== BLOCK_WEIGHTS || !scales)
    throw misshapen(blocks, 'U8 in blocks of 16 bytes, with scales beside it');
  if (scales.dtype !== 'U8' || scales.shape.join() !== blocks.shape.slice(0, 3).join())
    throw misshapen(scales, 'U8, with one for each block');
  const open: Slab['open'] = async (expert) => {
    const [codes, exponents] = [
      await readShare(checkpoint, blocks, expert),
      await readShare(checkpoint, scales, expert),
    ];
    return (output, row) => {
      for (let pair = 0, at = output * count * bytes; 2 * pair < row.length; pair++, at++) {
        const base = exponents[at >> 4]! << 4;
        row[2 * pair] = table[base | (codes[at]! & 15)]!;
        row[2 * pair + 1] = table[base | (codes[at]! >> 4)]!;
      }
    };
  };
  return { dtype: 'BF16', outputs, inputs: count * BLOCK_WEIGHTS, open };
}

/** The outputs `first`, `first + step` and so on of one expert. */
interface Part {
  slab: Slab;
  expert: number;
  first: number;
  step: number;
}

async function readPart(
  { slab, expert, first, step }: Part,
  { shape, bytes }: TensorInfo,
  consume: Parameters<Checkpoint['read']>[1],
): Promise<void> {
  const write = await slab.open(expert);
  const [rows, length = 1] = shape as [number, number?];
  const rowBytes = bytes / rows;
  const chunk = new Uint8Array(Math.min(rows, Math.floor(CHUNK_BYTES / rowBytes)) * rowBytes);
  const elements = elementsOf(slab.dtype, chunk.buffer);
  for (let row = 0; row < rows; row += chunk.length / rowBytes) {
    const count = Math.min(rows - row, chunk.length / rowBytes);
    for (let own = 0; own < count; own++)
      write(first + (row + own) * step, elements.subarray(own * length, (own + 1) * length));
    consume(chunk.subarray(0, count * rowBytes), row * rowBytes);
    await setImmediate();
  }
}

/** `type` is the text model's. A checkpoint without fused experts is returned as it is. */
export function withExpertsApart(checkpoint: Checkpoint, type: unknown): Checkpoint {
  const fused = [...checkpoint.tensors.values()].filter(({ name }) => FUSED.test(name));
  if (fused.length === 0) return checkpoint;
  const alternates = type === 'gpt_oss';
  // Mixtral's checkpoints have other names where its experts are apart.
  const renamed = (name: string): string =>
    type === 'mixtral' ? name.replace('.mlp.', '.block_sparse_moe.') : name;
  const kept = new Map([...checkpoint.tensors].filter(([name]) => !FUSED.test(name)));
  const [parts, tensors, table] = [new Map<string, Part>(), new Map<string, TensorInfo>(), mxfp4Table()];
  for (const info of fused) {
    const [, home, layer, kind] = FUSED.exec(info.name)!;
    const scales = `${home}.${layer}_scales`;
    const slab =
      kind === '_blocks'
        ? mxfp4Slab(checkpoint, info, kept.get(scales), table)
        : floatSlab(checkpoint, info, !!kind, alternates);
    if (kind === '_blocks') kept.delete(scales);
    const names = layer === 'down_proj' ? [layer] : ['gate_proj', 'up_proj'];
    const [experts, outputs] = [info.shape[0]!, slab.outputs / names.length];
    if (info.bytes === 0 || !Number.isInteger(outputs) || slab.inputs! > LIMITS.inputs)
      throw misshapen(info, 'whole layers');
    if (experts > LIMITS.experts || parts.size > 6 * LIMITS.allExperts)
      throw new LowbitError(
        'LIMIT_EXCEEDED',
        `${info.file}: the experts pass the limit of ${LIMITS.experts} in a layer, or ${LIMITS.allExperts} in all.`,
      );
    const form = { dtype: slab.dtype, shape: slab.inputs ? [outputs, slab.inputs] : [outputs] };
    for (let expert = 0; expert < experts; expert++) {
      names.forEach((own, index) => {
        const name = `${renamed(home!)}.${expert}.${type === 'mixtral' ? MIXTRAL_PARTS[own] : own}.${slab.inputs ? 'weight' : 'bias'}`;
        parts.set(name, {
          slab,
          expert,
          first: alternates ? index : index * outputs,
          step: alternates ? names.length : 1,
        });
        tensors.set(name, { name, ...form, bytes: byteLength(form), file: info.file });
      });
    }
  }
  const stored = new Map([...kept.keys()].map((name) => [renamed(name), name]));
  for (const [name, original] of stored) tensors.set(name, { ...kept.get(original)!, name });
  const read: Checkpoint['read'] = (name, consume) =>
    stored.has(name) || !parts.has(name)
      ? checkpoint.read(stored.get(name) ?? name, consume)
      : readPart(parts.get(name)!, tensors.get(name)!, consume);
  return { ...checkpoint, tensors, read };
}
