import { crc32 } from 'node:zlib';
import { LowbitError } from '../common/errors.js';
import { CHUNK_BYTES, readTensor, type StoredTensor, type TensorInfo } from './safetensors.js';

export interface TensorStore {
  readonly folder: string;
  readonly tensors: ReadonlyMap<string, TensorInfo>;
  /** Passes chunks of at most 4 MiB, in order, each a whole number of elements, in a reused aligned buffer. */
  read(name: string, consume: (chunk: Uint8Array, byteOffset: number) => void): Promise<void>;
  /** Throws if any of its files has changed since it was opened. */
  requireUnchanged?(): Promise<void>;
}

export function storeOf(folder: string, tensors: ReadonlyMap<string, StoredTensor>): TensorStore {
  let spare: Uint8Array | undefined;
  const read: TensorStore['read'] = async (name, consume) => {
    const tensor = tensors.get(name);
    if (!tensor) throw new LowbitError('INVALID_CHECKPOINT', `${folder} has no tensor "${name}".`);
    // Taken out while in use, so that concurrent reads each have their own.
    const buffer = spare?.length ? spare : new Uint8Array(CHUNK_BYTES);
    spare = undefined;
    await readTensor(tensor, buffer, consume);
    spare = buffer;
  };
  return { folder, tensors, read };
}

export async function checksumOf(store: TensorStore, name: string): Promise<number> {
  let sum = 0;
  await store.read(name, (chunk) => (sum = crc32(chunk, sum)));
  return sum;
}
