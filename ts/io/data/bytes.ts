// The bytes of a file or a pipe, and of the gzip archive that it may be.
import { constants, createReadStream, open } from 'node:fs';
import { stat } from 'node:fs/promises';
import { Socket } from 'node:net';
import { pipeline, type Readable } from 'node:stream';
import { promisify } from 'node:util';
import { createGunzip, constants as zlib, type ZlibOptions } from 'node:zlib';
import { onAbort } from '../../common/abort.js';
import { LowbitError, messageOf } from '../../common/errors.js';
import { fileError } from '../files.js';
import { checkExpansion, DATA_LIMITS } from './limits.js';
import type { Lookahead } from './lookahead.js';

const CHUNK_BYTES = 1 << 17;

async function openStream(path: string): Promise<Readable> {
  if (process.platform !== 'linux' || !(await stat(path)).isFIFO())
    return createReadStream(path, { highWaterMark: CHUNK_BYTES });
  // A blocking read of a silent pipe could not be cancelled, and would keep the process alive.
  const fd = await promisify(open)(path, constants.O_RDONLY | constants.O_NONBLOCK);
  return new Socket({ fd, readable: true, writable: false });
}

export async function* bytesOf(path: string, signal?: AbortSignal): AsyncGenerator<Buffer> {
  let stopListening: (() => void) | undefined;
  try {
    const stream = await openStream(path);
    stopListening = onAbort(signal, () => stream.destroy());
    if (signal?.aborted) stream.destroy();
    yield* stream as AsyncIterable<Buffer>;
  } catch (error) {
    signal?.throwIfAborted();
    throw fileError(error, 'read', path);
  } finally {
    stopListening?.();
  }
}

async function* inflate(
  chunks: Iterable<Buffer> | AsyncIterable<Buffer>,
  path: string,
  options?: ZlibOptions,
): AsyncGenerator<Buffer> {
  const gunzip = createGunzip({ chunkSize: CHUNK_BYTES, ...options });
  // A failure on either side reaches the loop below.
  pipeline(chunks, gunzip, () => {});
  let unpacked = 0;
  try {
    for await (const chunk of gunzip as AsyncIterable<Buffer>) {
      unpacked += chunk.length;
      checkExpansion(path, gunzip.bytesWritten, unpacked);
      yield chunk;
    }
  } catch (error) {
    if (!String((error as NodeJS.ErrnoException | undefined)?.code).startsWith('Z_')) throw error;
    throw new LowbitError(
      'INVALID_TEXT',
      `${path} is a gzip archive that is damaged or cut short: ${messageOf(error)}.`,
      { cause: error },
    );
  }
}

export async function* gunzipped(packed: Lookahead<Buffer>, path: string): AsyncGenerator<Buffer> {
  // Unpacking is far quicker than parsing, so a dry run on the start finds a bomb long before its rows would.
  const start = await packed.start(DATA_LIMITS.expansionFromBytes / DATA_LIMITS.expansion);
  const dryRun = inflate(start, path, { finishFlush: zlib.Z_SYNC_FLUSH });
  while (!(await dryRun.next()).done);
  yield* inflate(packed.read(), path);
}
