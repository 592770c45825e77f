// The header of one GGUF file, checked. It runs in a worker, since a vocabulary takes long to read.
import { GGMLQuantizationType, gguf, type GGUFParseOutput } from '@huggingface/gguf';
import { LowbitError, messageOf } from '../../common/errors.js';
import { changedWhileRead, stampOf, stampOfFile } from '../file-stamps.js';
import { refuseLfsPointer } from '../files.js';
import { excerpt } from '../json.js';
import { checkRanges, checkTensorCount, invalid, type StoredTensor, truncated } from '../safetensors.js';
import { withFile } from '../with-file.js';
import { GGML_TYPES } from './types.js';

/** Whole numbers of 64 bits are numbers too. */
export type Metadata = Map<string, unknown>;

export interface GgufHeader {
  metadata: Metadata;
  /** Their shapes are row-major, and their dtypes GGUF's names. */
  tensors: StoredTensor[];
  bytes: number;
  stamp: string;
}

/** "GGUF", the version in 4 bytes, and the numbers of tensors and of keys in 8 each. */
const START_BYTES = 24;
const MAX_RANK = 4;

function checkStart(file: string, start: Buffer, size: number): void {
  refuseLfsPointer(file, start.toString('latin1'));
  if (!'GGUF'.startsWith(start.toString('latin1', 0, 4)))
    throw invalid(file, 'expected a folder with config.json or a GGUF file, found another file');
  if (size < START_BYTES) throw truncated(file, 'a header', size);
  const version = start.readUInt32LE(4);
  if (version !== 2 && version !== 3) {
    const found = version % 65_536 === 0 && version > 0 ? 'a big-endian file' : `version ${version}`;
    throw new LowbitError(
      'UNSUPPORTED_VERSION',
      `${file}: expected little-endian GGUF of version 2 or 3, found ${found}.`,
    );
  }
  checkTensorCount(Number(start.readBigUInt64LE(8)), file);
}

function tensorOf(
  file: string,
  { name, shape: reversed, dtype: id, offset }: GGUFParseOutput['tensorInfos'][number],
  dataStart: number,
): Omit<StoredTensor, 'stamp'> {
  const dtype = GGMLQuantizationType[id] ?? `number ${id}`;
  const type = GGML_TYPES.get(dtype);
  if (!type)
    throw new LowbitError(
      'UNSUPPORTED_MODEL',
      `${file}: the tensor ${excerpt(name)} has the type ${dtype}, which lowbit does not read. Supported: ${[...GGML_TYPES.keys()].join(', ')}.`,
    );
  const shape = reversed.map(Number).toReversed();
  if (shape.length > MAX_RANK || (shape.at(-1) ?? 1) % type.weights !== 0)
    throw invalid(
      file,
      `tensor ${excerpt(name)}: expected rows of whole ${dtype} blocks, found the shape ${excerpt(shape)}`,
    );
  const bytes = (shape.reduce((product, size) => product * size, 1) / type.weights) * type.bytes;
  return { name, dtype, shape, bytes, file, position: dataStart + Number(offset) };
}

function plain(value: unknown): unknown {
  if (typeof value === 'bigint') return Number(value);
  return Array.isArray(value) && typeof value[0] === 'bigint' ? value.map(Number) : value;
}

export async function readGgufHeader(file: string): Promise<GgufHeader> {
  const { size, stamp } = await withFile(file, async (handle) => {
    const found = await handle.stat({ bigint: true });
    const { buffer, bytesRead } = await handle.read(Buffer.alloc(64), 0, 64, 0);
    checkStart(file, buffer.subarray(0, bytesRead), Number(found.size));
    return { size: Number(found.size), stamp: stampOf(found) };
  });
  const parsed = await gguf(file, { allowLocalFile: true }).catch((error: unknown) => {
    throw invalid(file, `the header is damaged, cut short or over 50 MB (${messageOf(error)})`);
  });
  if ((await stampOfFile(file)) !== stamp) throw changedWhileRead(file);
  // The parser reads zeros past the end.
  if (parsed.tensorInfoByteRange[1] > size) throw truncated(file, 'a longer header', size);
  const dataStart = Number(parsed.tensorDataOffset);
  if (dataStart < parsed.tensorInfoByteRange[1])
    throw invalid(file, 'expected an alignment that is a power of two');
  const tensors = parsed.tensorInfos.map((info) => ({ ...tensorOf(file, info, dataStart), stamp }));
  checkRanges(tensors, file, size);
  const metadata = new Map(Object.entries(parsed.metadata).map(([key, value]) => [key, plain(value)]));
  return { metadata, tensors, bytes: size, stamp };
}
