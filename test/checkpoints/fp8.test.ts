import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { inspect } from '../../ts/index.js';
import { safetensorsOf } from '../io/folders.js';
import { expectFailure } from '../support/failure.js';
import { load, quantizeTiny, tinyModel } from '../support/models.js';
import { TINY_PROMPT } from '../support/tiny-models.js';

/** E4M3: a sign, four bits of exponent with a bias of 7, and three of mantissa. */
function valueOf(code: number) {
  const [exponent, mantissa] = [(code >> 3) & 15, code & 7];
  return (code & 128 ? -1 : 1) * (exponent ? (1 + mantissa / 8) * 2 ** (exponent - 7) : mantissa / 512);
}

/** A tiny model with seeded codes in its projections, and the float model that they stand for. */
function twins(block: number[] | null, part = 'weight_scale_inv', edit = (_stored) => {}) {
  const stored = new Map<string, { dtype: string; shape: number[]; data: any }>();
  const floats = tinyModel(
    'qwen3',
    {},
    {
      edit(tensors) {
        for (const [name, { shape, data }] of tensors) {
          stored.set(name, { dtype: 'F32', shape, data });
          if (!name.includes('_proj.')) continue;
          const [height, width] = block ?? shape;
          const grid = [Math.ceil(shape[0] / height), Math.ceil(shape[1] / width)];
          const scales = Float32Array.from({ length: grid[0] * grid[1] }, (_, at) => (1 + (at % 7)) / 2000);
          const codes = Uint8Array.from(
            data,
            (_, at) => (Math.imul(at + name.length, 2654435761) >>> 8) % 255,
          ).map((code) => (code === 127 ? 0 : code));
          codes.forEach((code, at) => {
            const [row, column] = [Math.floor(at / shape[1] / height), Math.floor((at % shape[1]) / width)];
            data[at] = valueOf(code) * scales[row * grid[1] + column];
          });
          stored.set(name, { dtype: 'F8_E4M3', shape, data: codes });
          stored.set(name.replace(/weight$/, part), { dtype: 'F32', shape: block ? grid : [], data: scales });
          stored.set(name.replace(/weight$/, 'input_scale'), {
            dtype: 'F32',
            shape: [],
            data: Float32Array.of(1),
          });
        }
      },
    },
  );
  edit(stored);
  const fp8 = tinyModel('qwen3', {
    quantization_config: { quant_method: 'fp8', fmt: 'e4m3', weight_block_size: block },
  });
  let end = 0;
  const header = [...stored].map(([name, { dtype, shape, data }]) => [
    name,
    { dtype, shape, data_offsets: [end, (end += data.byteLength)] },
  ]);
  const bytes = Buffer.concat([...stored.values()].map(({ data }) => new Uint8Array(data.buffer)));
  writeFileSync(join(fp8, 'model.safetensors'), safetensorsOf(Object.fromEntries(header), bytes));
  return { fp8, floats };
}

const logitsOf = async (folder: string) => (await load(folder)).logits(TINY_PROMPT);

describe('an FP8 checkpoint', () => {
  it.each([
    [[128, 128], 'weight_scale_inv'],
    [[24, 10], 'weight_scale_inv'],
    [null, 'weight_scale'],
  ])('with blocks of %j runs as the floats that it stands for', async (block, part) => {
    const { fp8, floats } = twins(block, part);
    expect(await logitsOf(fp8)).toEqual(await logitsOf(floats));
    expect((await inspect(fp8)).warnings).toEqual([]);
  });

  it('is quantized as they are', async () => {
    const { fp8, floats } = twins([32, 32]);
    const [own, other] = [await quantizeTiny(fp8), await quantizeTiny(floats)];
    expect(await logitsOf(own.output)).toEqual(await logitsOf(other.output));
  });

  const NAME = 'model.layers.1.mlp.up_proj.weight';

  it.each([
    ['INVALID_CHECKPOINT', 'found none', (stored) => stored.delete(`${NAME}_scale_inv`)],
    ['INVALID_CHECKPOINT', 'F32 of [2, 6]', (stored) => stored.get(`${NAME}_scale_inv`).shape.reverse()],
    ['NOT_FINITE', NAME, (stored) => stored.get(NAME).data.fill(127, 0, 1)],
  ])('that is damaged gives %s, with "%s"', async (code, cause, edit) => {
    await expectFailure(load(twins([32, 32], undefined, edit).fp8), code, cause);
  });
});
