// The thread that reads a GGUF model's headers, and turns its vocabulary into a tokenizer's files.
import { parentPort, workerData } from 'node:worker_threads';
import { LowbitError, messageOf } from '../../common/errors.js';
import { exists } from '../files.js';
import { excerpt } from '../json.js';
import { checkTensorCount, invalid, type StoredTensor } from '../safetensors.js';
import type { Failure, TokenizerFiles } from '../tokenizer/files.js';
import { type Metadata, readGgufHeader } from './header.js';
import { shardsOf } from './names.js';
import { tokenizerFilesOf } from './tokenizer.js';

export interface GgufContents {
  /** The first shard. */
  path: string;
  /** Without the vocabulary's lists. */
  metadata: Metadata;
  tensors: Map<string, StoredTensor>;
  bytes: number;
  stamps: Map<string, string>;
  tokenizerFiles?: TokenizerFiles;
}

// The parser makes a decoder for each string. That is slow, and drops the byte order mark that some tokens start with.
const decoder = new TextDecoder('utf-8', { ignoreBOM: true });
Object.assign(globalThis, {
  TextDecoder: function (): unknown {
    return decoder;
  },
});

async function read(given: string): Promise<GgufContents> {
  const shards = shardsOf(given);
  const contents: GgufContents = {
    path: shards[0]!,
    metadata: new Map(),
    tensors: new Map(),
    bytes: 0,
    stamps: new Map(),
  };
  for (const [index, file] of shards.entries()) {
    if (!(await exists(file))) throw invalid(file, 'this shard is missing. Fetch the model again');
    const { metadata, tensors, bytes, stamp } = await readGgufHeader(file);
    const [place, count] = [metadata.get('split.no') ?? 0, metadata.get('split.count') || 1];
    if (place !== index || count !== shards.length)
      throw invalid(
        file,
        `by its name this is shard ${index + 1} of ${shards.length}, but by its header shard ${Number(place) + 1} of ${excerpt(count)}. Shards need names that end like -00001-of-00002.gguf`,
      );
    if (index === 0) contents.metadata = metadata;
    for (const tensor of tensors) {
      if (contents.tensors.has(tensor.name))
        throw invalid(file, `the tensor ${excerpt(tensor.name)} is stored twice`);
      contents.tensors.set(tensor.name, tensor);
    }
    checkTensorCount(contents.tensors.size, file);
    contents.bytes += bytes;
    contents.stamps.set(file, stamp);
  }
  contents.tokenizerFiles = tokenizerFilesOf(contents.path, contents.metadata);
  for (const [key, value] of contents.metadata)
    if (key.startsWith('tokenizer.') && Array.isArray(value)) contents.metadata.delete(key);
  return contents;
}

function failure(error: unknown): Failure {
  if (error instanceof LowbitError) return { code: error.code, message: error.message };
  return { code: 'INVALID_CHECKPOINT', message: `${workerData}: ${messageOf(error)}.` };
}

const port = parentPort!;
port.postMessage(await read(workerData as string).catch(failure), []);
