// A GGUF file of version 3. Numbers are little-endian, and a string is a u64 length and UTF-8.
//
//   | "GGUF" | version: u32 | tensors: u64 | keys: u64 | key, type: u32, value ... |
//   | name, rank: u32, sizes: u64 from the innermost, type: u32, offset: u64 ... | each tensor's bytes, aligned |
import { open } from 'node:fs/promises';

const VERSION = 3;
const ALIGNMENT = 32;
const VALUE_TYPES = { u8: 0, u32: 4, i32: 5, f32: 6, bool: 7, string: 8 } as const;
const ARRAY_TYPE = 9;

type Scalar = number | boolean | string;

/** A key without a value is left out. */
export type Metadata = Record<
  string,
  [type: keyof typeof VALUE_TYPES, value: Scalar | readonly Scalar[] | undefined]
>;

export interface GgufTensor {
  name: string;
  /** From the outermost, as in safetensors. */
  shape: readonly number[];
  type: number;
  bytes: number;
  write(append: (bytes: Uint8Array) => Promise<void>): Promise<void>;
}

function aligned(bytes: number): number {
  return Math.ceil(bytes / ALIGNMENT) * ALIGNMENT;
}

function encode(type: keyof typeof VALUE_TYPES | 'u64', value: Scalar): Uint8Array {
  if (type === 'string')
    return Buffer.concat([encode('u64', Buffer.byteLength(String(value))), Buffer.from(String(value))]);
  if (type === 'bool' || type === 'u8') return Uint8Array.of(Number(value));
  if (type === 'u64') return new Uint8Array(BigUint64Array.of(BigInt(value)).buffer);
  return new Uint8Array((type === 'f32' ? Float32Array : Uint32Array).of(Number(value)).buffer);
}

function encodeHeader(metadata: Metadata, tensors: readonly GgufTensor[]): Buffer {
  const entries = Object.entries(metadata).filter(([, [, value]]) => value !== undefined);
  const parts = [
    Buffer.from('GGUF'),
    encode('u32', VERSION),
    encode('u64', tensors.length),
    encode('u64', entries.length),
  ];
  for (const [key, [type, value]] of entries) {
    parts.push(encode('string', key));
    if (Array.isArray(value))
      parts.push(encode('u32', ARRAY_TYPE), encode('u32', VALUE_TYPES[type]), encode('u64', value.length));
    else parts.push(encode('u32', VALUE_TYPES[type]));
    for (const item of [value!].flat()) parts.push(encode(type, item));
  }
  let offset = 0;
  for (const { name, shape, type, bytes } of tensors) {
    const sizes = shape.toReversed().map((size) => encode('u64', size));
    parts.push(
      encode('string', name),
      encode('u32', shape.length),
      ...sizes,
      encode('u32', type),
      encode('u64', offset),
    );
    offset += aligned(bytes);
  }
  return Buffer.concat(parts);
}

/** Returns the file's size. `onWritten` is told how many of the tensors' bytes are done. */
export async function writeGguf(
  path: string,
  metadata: Metadata,
  tensors: readonly GgufTensor[],
  onWritten: (bytes: number) => void,
): Promise<number> {
  const file = await open(path, 'wx');
  try {
    const pad = (bytes: number): Promise<void> => file.writeFile(Buffer.alloc(aligned(bytes) - bytes));
    const header = encodeHeader(metadata, tensors);
    await file.writeFile(header);
    await pad(header.length);
    let written = 0;
    for (const tensor of tensors) {
      await tensor.write(async (bytes) => {
        await file.writeFile(bytes);
        onWritten((written += bytes.length));
      });
      await pad(tensor.bytes);
    }
    await file.sync();
    return (await file.stat()).size;
  } finally {
    await file.close();
  }
}
