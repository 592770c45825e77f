// Changes a GGUF file's keys and tensors.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { GGMLQuantizationType, gguf } from '@huggingface/gguf';
import { writeGguf } from '../../ts/export/gguf-file.js';
import { readGgufHeader } from '../../ts/io/gguf/header.js';
import { tempFolder } from './temp.js';

const TYPE_NAMES = { 0: 'u8', 4: 'u32', 5: 'i32', 6: 'f32', 7: 'bool', 8: 'string' };

export async function takeApart(path: string) {
  const [file, { typedMetadata }] = [
    readFileSync(path),
    await gguf(path, { allowLocalFile: true, typedMetadata: true }),
  ];
  const keys = Object.entries<any>(typedMetadata).filter(([key]) => key.includes('.'));
  return {
    metadata: Object.fromEntries(
      keys.map(([key, { type, subType, value }]) => [key, [TYPE_NAMES[subType ?? type], value]]),
    ) as Record<string, any>,
    tensors: (await readGgufHeader(path)).tensors.map(({ name, shape, dtype, position, bytes }) => ({
      name,
      shape,
      type: GGMLQuantizationType[dtype] as number,
      data: file.subarray(position, position + bytes) as Uint8Array,
    })),
  };
}

export async function putTogether({ metadata, tensors }, path = join(tempFolder(), 'model.gguf')) {
  const sources = tensors.map((tensor) => ({
    ...tensor,
    bytes: tensor.data.length,
    write: (append) => append(tensor.data),
  }));
  await writeGguf(path, metadata, sources, () => {});
  return path;
}

/** Returns the shards' paths. */
export function split({ metadata, tensors }, count: number, folder = tempFolder()) {
  return Promise.all(
    Array.from({ length: count }, (_, index) =>
      putTogether(
        {
          metadata: {
            ...(index === 0 && metadata),
            'split.no': ['u32', index],
            'split.count': ['u32', count],
          },
          tensors: tensors.filter((_tensor, at) => at % count === index),
        },
        join(folder, `tiny-Q8_0-0000${index + 1}-of-0000${count}.gguf`),
      ),
    ),
  );
}
