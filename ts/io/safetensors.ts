// A safetensors file:
//
//   | N: u64, little-endian | N bytes of JSON | tensor data |
//
// The JSON maps each name to { dtype, shape, data_offsets: [begin, end] }, counted from the start of the data.

import { open, type FileHandle } from 'node:fs/promises';
import { crc32 } from 'node:zlib';
import { LowbitError } from '../common/errors.js';
import { changedWhileRead, stampOf } from './file-stamps.js';
import { MIB, refuseLfsPointer } from './files.js';
import { excerpt, isRecord, MAX_JSON_BYTES, parseJson } from './json.js';
import { withFile } from './with-file.js';

export const CHUNK_BYTES = 4 * MIB;
export const MAX_TENSORS = 100_000;
export const MAX_RANK = 8;

const PREFIX_BYTES = 8;
const METADATA_KEY = '__metadata__';

/** A dtype missing here is tolerated: its size goes unchecked, and whoever needs the tensor refuses it. */
const ELEMENT_BYTES: ReadonlyMap<string, number> = new Map(
  Object.entries({
    1: 'BOOL U8 I8 F8_E4M3 F8_E5M2',
    2: 'U16 I16 F16 BF16',
    4: 'U32 I32 F32',
    8: 'U64 I64 F64',
  }).flatMap(([bytes, names]) => names.split(' ').map((name): [string, number] => [name, Number(bytes)])),
);

export interface TensorInfo {
  name: string;
  /** safetensors' name: F32, F16, BF16, U8, ... */
  dtype: string;
  shape: readonly number[];
  bytes: number;
  /** Path of the file that holds the tensor. */
  file: string;
}

export interface StoredTensor extends TensorInfo {
  /** Offset of the first byte in the file. */
  position: number;
  /** Of the file, when its header was read. */
  stamp: string;
  /** The CRC-32 that its bytes must have. */
  checksum?: number;
}

export interface TensorSource {
  name: string;
  dtype: 'F32' | 'F16' | 'BF16' | 'U8' | 'I8' | 'I32' | 'I64';
  shape: readonly number[];
  /** Fills `chunk` (at most 4 MiB, whole elements) with the tensor's bytes from `byteOffset`. */
  fill(chunk: Uint8Array, byteOffset: number): void;
}

export function byteLength({ dtype, shape }: Pick<TensorInfo, 'dtype' | 'shape'>): number {
  return shape.reduce((product, size) => product * size, ELEMENT_BYTES.get(dtype)!);
}

export function invalid(file: string, reason: string): LowbitError {
  return new LowbitError('INVALID_CHECKPOINT', `${file}: ${reason}.`);
}

export function truncated(file: string, expected: string, found: number): LowbitError {
  return invalid(file, `the file is truncated: expected ${expected}, found ${found} bytes. Fetch it again`);
}

export function checkTensorCount(count: number, source: string, most: number = MAX_TENSORS): void {
  if (count <= most) return;
  throw new LowbitError('LIMIT_EXCEEDED', `${source}: expected at most ${most} tensors, found ${count}.`);
}

async function readExactly(
  handle: FileHandle,
  file: string,
  into: Uint8Array,
  position: number,
): Promise<void> {
  for (let done = 0; done < into.length;) {
    const { bytesRead } = await handle.read(into, done, into.length - done, position + done);
    if (bytesRead === 0) throw truncated(file, `${position + into.length} bytes`, (await handle.stat()).size);
    done += bytesRead;
  }
}

/** The tensors of a file, each checked to lie inside it and apart from the others, and the file's size. */
export function readHeader(file: string): Promise<{ tensors: StoredTensor[]; bytes: number }> {
  return withFile(file, async (handle) => {
    const stats = await handle.stat({ bigint: true });
    const [size, stamp] = [Number(stats.size), stampOf(stats)];
    const start = Buffer.alloc(Math.min(size, 64));
    await readExactly(handle, file, start, 0);
    const json = Buffer.alloc(headerLength(start, file, size));
    await readExactly(handle, file, json, PREFIX_BYTES);

    const header = parseJson(json.toString(), `The header of ${file}`, 'INVALID_CHECKPOINT');
    const entries = Object.entries(header as object).filter(([name]) => name !== METADATA_KEY);
    checkTensorCount(entries.length, file);
    const tensors = entries.map(([name, entry]) => ({
      ...parseEntry(name, entry, file, PREFIX_BYTES + json.length),
      stamp,
    }));
    checkRanges(tensors, file, size);
    return { tensors, bytes: size };
  });
}

function headerLength(start: Buffer, file: string, size: number): number {
  refuseLfsPointer(file, start.toString('latin1'));
  if (size <= PREFIX_BYTES) throw truncated(file, 'a header', size);
  if (start.toString('latin1', PREFIX_BYTES, PREFIX_BYTES + 1) !== '{') {
    throw invalid(file, `expected a safetensors header, found ${excerpt(start.toString('latin1', 0, 16))}`);
  }
  const length = start.readBigUInt64LE();
  if (length > MAX_JSON_BYTES) {
    throw new LowbitError(
      'LIMIT_EXCEEDED',
      `${file}: expected a header of at most ${MAX_JSON_BYTES / MIB} MiB, found one of ${length} bytes.`,
    );
  }
  if (length > size - PREFIX_BYTES) throw truncated(file, `a header of ${length} bytes`, size);
  return Number(length);
}

function isSizeList(value: unknown): value is number[] {
  return Array.isArray(value) && value.every((size) => Number.isSafeInteger(size) && size >= 0);
}

function parseEntry(
  name: string,
  entry: unknown,
  file: string,
  dataStart: number,
): Omit<StoredTensor, 'stamp'> {
  const refuse = (expected: string, found: unknown): LowbitError =>
    invalid(file, `tensor ${excerpt(name)}: expected ${expected}, found ${excerpt(found)}`);
  if (!isRecord(entry)) throw refuse('an object', entry);
  const { dtype, shape, data_offsets: offsets } = entry;
  if (typeof dtype !== 'string') throw refuse('a dtype', dtype);
  if (!isSizeList(shape) || shape.length > MAX_RANK)
    throw refuse(`a shape of at most ${MAX_RANK} sizes`, shape);
  if (!isSizeList(offsets) || offsets.length !== 2 || offsets[0]! > offsets[1]!) {
    throw refuse('data_offsets of [begin, end]', offsets);
  }
  const bytes = offsets[1]! - offsets[0]!;
  if (ELEMENT_BYTES.has(dtype) && bytes !== byteLength({ dtype, shape })) {
    throw refuse(`${byteLength({ dtype, shape })} bytes for ${dtype} ${excerpt(shape)}`, bytes);
  }
  return { name, dtype, shape, bytes, file, position: dataStart + offsets[0]! };
}

export function checkRanges(tensors: readonly StoredTensor[], file: string, size: number): void {
  let previous: StoredTensor | undefined;
  for (const tensor of tensors.toSorted((a, b) => a.position - b.position)) {
    const end = tensor.position + tensor.bytes;
    if (end > size) throw truncated(file, `tensor ${excerpt(tensor.name)} to end at byte ${end}`, size);
    if (tensor.bytes === 0) continue;
    if (previous && tensor.position < previous.position + previous.bytes) {
      throw invalid(file, `tensors ${excerpt(previous.name)} and ${excerpt(tensor.name)} overlap`);
    }
    previous = tensor;
  }
}

/** Passes the tensor through `buffer`, one chunk after another. They can be trusted only once this has resolved. */
export async function readTensor(
  { name, file, position, bytes, stamp, checksum }: StoredTensor,
  buffer: Uint8Array,
  consume: (chunk: Uint8Array, byteOffset: number) => void,
): Promise<void> {
  let sum = 0;
  const found = await withFile(file, async (handle) => {
    for (let offset = 0; offset < bytes; offset += CHUNK_BYTES) {
      const chunk = buffer.subarray(0, Math.min(CHUNK_BYTES, bytes - offset));
      await readExactly(handle, file, chunk, position + offset);
      if (checksum !== undefined) sum = crc32(chunk, sum);
      consume(chunk, offset);
    }
    return stampOf(await handle.stat({ bigint: true }));
  });
  if (found !== stamp) throw changedWhileRead(file);
  if (checksum !== undefined && sum !== checksum)
    throw invalid(
      file,
      `the tensor ${excerpt(name)} is damaged: its checksum is wrong. Fetch or quantize the model again`,
    );
}

/** Writes a new file through `buffer`. Returns its size, and each tensor's CRC-32. */
export async function writeTensors(
  file: string,
  tensors: readonly TensorSource[],
  buffer: Uint8Array,
): Promise<{ bytes: number; checksums: Map<string, number> }> {
  const checksums = new Map<string, number>();
  // The format forbids gaps, so only putting wide elements first keeps every tensor aligned.
  const ordered = tensors.toSorted((a, b) => ELEMENT_BYTES.get(b.dtype)! - ELEMENT_BYTES.get(a.dtype)!);
  const handle = await open(file, 'wx');
  try {
    await handle.writeFile(encodeHeader(ordered));
    for (const tensor of ordered) {
      const bytes = byteLength(tensor);
      let sum = 0;
      for (let offset = 0; offset < bytes; offset += CHUNK_BYTES) {
        // Cleared, so that bytes a source skips do not depend on the tensor before.
        const chunk = buffer.subarray(0, Math.min(CHUNK_BYTES, bytes - offset)).fill(0);
        tensor.fill(chunk, offset);
        sum = crc32(chunk, sum);
        await handle.writeFile(chunk);
      }
      checksums.set(tensor.name, sum);
    }
    await handle.sync();
    return { bytes: (await handle.stat()).size, checksums };
  } finally {
    await handle.close();
  }
}

/** The most that a file takes beside its tensors and their entries: its prefix, metadata and padding. */
export const FILE_BYTES = encodeHeader([]).length + 8;

/** The most that a tensor's entry adds to the header of a file below a terabyte. */
export function entryBytes({ name, dtype, shape }: Pick<TensorInfo, 'name' | 'dtype' | 'shape'>): number {
  return Buffer.byteLength(JSON.stringify({ [name]: { dtype, shape, data_offsets: [1e11, 1e11] } }));
}

function encodeHeader(tensors: readonly TensorSource[]): Buffer {
  let end = 0;
  const entries = tensors.map(({ name, dtype, shape }) => {
    const begin = end;
    end += byteLength({ dtype, shape });
    return [name, { dtype, shape, data_offsets: [begin, end] }];
  });
  const json = JSON.stringify({ [METADATA_KEY]: { format: 'pt' }, ...Object.fromEntries(entries) });
  const length = Math.ceil(Buffer.byteLength(json) / 8) * 8;
  const header = Buffer.alloc(PREFIX_BYTES + length, ' ');
  header.writeBigUInt64LE(BigInt(length));
  header.write(json, PREFIX_BYTES);
  return header;
}
