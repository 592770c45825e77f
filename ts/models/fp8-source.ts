// A checkpoint in FP8, as the floats that it stands for: each block of a matrix is its codes times a scale.
import { z } from 'zod';
import { LowbitError } from '../common/errors.js';
import { parseWith } from '../common/schema.js';
import type { Checkpoint, TensorInfo } from '../io/checkpoint.js';
import { excerpt, isRecord } from '../io/json.js';
import { sharedEngine } from '../native/engine.js';
import { type Bytes, type Matrix, type Scope, withScope } from '../native/memory.js';
import { type DerivedTensor, withDerivedTensors } from '../runtime/derived-tensors.js';
import { decodeFloats, FLOAT_TYPES, readBytes } from '../runtime/tensors.js';

const E4M3 = { exponentBits: 4, mantissaBits: 3, specials: 'nan' } as const;

const side = z.int().min(1);
const schema = z.object({ weight_block_size: z.tuple([side, side]).nullish() });

/** Both multiply the codes, whatever the first one's name says. */
const SCALE_PARTS = ['weight_scale_inv', 'weight_scale'];

/** They say how a runtime rounds activations and its cache, which a float source does not. */
const RUNTIME_SCALE = /\.(input|activation|k|v|kv)_scale$/;

export function isFp8({ quantization_config: settings }: Record<string, unknown>): boolean {
  return isRecord(settings) && settings.quant_method === 'fp8';
}

async function decoded(
  scope: Scope,
  checkpoint: Checkpoint,
  [codes, scales]: readonly [TensorInfo, TensorInfo],
  [height, width]: readonly [number, number],
): Promise<Matrix> {
  // The work is small beside the reading, so it takes one thread, whatever the job was given.
  const engine = sharedEngine({ threads: 1, device: 'cpu' });
  const [rows, columns] = codes.shape as [number, number];
  const values = scope.matrix(rows, columns);
  await withScope(async (own) => {
    const read = ({ name, bytes }: TensorInfo): Promise<Bytes> =>
      readBytes(checkpoint, name, own.bytes(bytes));
    const factors = own.matrix(Math.ceil(rows / height), Math.ceil(columns / width));
    await decodeFloats(engine, scales, await read(scales), factors);
    const inOneRow = values.asBytes().asMatrix(1, rows * columns);
    await engine.run('decodeMinifloats', { format: E4M3, codes: await read(codes), values: inOneRow });
    const all = factors.read();
    for (let row = 0; row < rows; row += height) {
      const band = values.rowRange(row, Math.min(height, rows - row));
      await engine.runAll((submit) => {
        for (let column = 0; column < columns; column += width) {
          const x = band.columnRange(column, Math.min(width, columns - column));
          submit('combine', { a: all[(row / height) * factors.columns + column / width]!, x, output: x });
        }
      });
    }
  });
  return values;
}

/** Any other checkpoint is returned as it is. */
export function withFp8Decoded(checkpoint: Checkpoint, file: string): Checkpoint {
  const { config, tensors } = checkpoint;
  if (!isFp8(config)) return checkpoint;
  const settings = parseWith(
    schema,
    config.quantization_config,
    'INVALID_CHECKPOINT',
    `${file}: quantization_config`,
  );
  const derived = new Map<string, DerivedTensor>();
  const spent = new Set([...tensors.keys()].filter((name) => RUNTIME_SCALE.test(name)));
  for (const codes of tensors.values()) {
    if (codes.dtype !== 'F8_E4M3' || codes.shape.length !== 2) continue;
    const { name, shape } = codes;
    const scales = SCALE_PARTS.map((part) => tensors.get(name.replace(/weight$/, part))).find(
      (found) => found && found !== codes,
    );
    const isSingle = scales?.shape.every((size) => size === 1);
    const block = (isSingle ? shape : (settings.weight_block_size ?? shape)) as [number, number];
    const expected = shape.map((size, axis) => Math.ceil(size / block[axis]!));
    if (
      !scales ||
      !FLOAT_TYPES.includes(scales.dtype) ||
      !(isSingle || scales.shape.join() === expected.join())
    )
      throw new LowbitError(
        'INVALID_CHECKPOINT',
        `${codes.file}: expected float scales of shape [${expected.join(', ')}] for the FP8 tensor ${excerpt(name)}, found ` +
          `${scales ? `${scales.dtype} of [${scales.shape.join(', ')}]` : 'none'}.`,
      );
    derived.set(name, { shape, compute: (scope) => decoded(scope, checkpoint, [codes, scales], block) });
    spent.add(scales.name);
  }
  const floats = withDerivedTensors(checkpoint, derived);
  const kept = new Map([...floats.tensors].filter(([name]) => !spent.has(name)));
  return { ...checkpoint, ...floats, tensors: kept };
}
