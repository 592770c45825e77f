import { createHash, type Hash } from 'node:crypto';
import { open } from 'node:fs/promises';
import { setTimeout } from 'node:timers/promises';
import { LowbitError } from '../common/errors.js';
import { rootCause, type HubClient, type RemoteFile } from './hub-client.js';

/** Milliseconds before each further attempt. An attempt that brings bytes starts the count again. */
const RETRY_DELAYS = [200, 1000];

function failed(file: RemoteFile, reason: string): LowbitError {
  return new LowbitError(
    'HUB_FAILED',
    `The download of ${file.url} failed: ${reason}. Check the network and try again.`,
  );
}

/** The hash that the ETag is, if it is one. */
function hashOf({ etag, bytes }: RemoteFile): Hash | undefined {
  if (/^[0-9a-f]{64}$/.test(etag)) return createHash('sha256');
  return /^[0-9a-f]{40}$/.test(etag) ? createHash('sha1').update(`blob ${bytes}\0`) : undefined;
}

/** The file's bytes, taken up where they stopped when the connection breaks. */
async function* resumedChunks(
  client: HubClient,
  file: RemoteFile,
  signal?: AbortSignal,
): AsyncGenerator<Uint8Array> {
  let received = 0;
  let failures = 0;
  while (received < file.bytes) {
    try {
      for await (const chunk of client.download(file, received)) {
        received += chunk.length;
        failures = 0;
        if (received > file.bytes) throw failed(file, `expected ${file.bytes} bytes, got more`);
        yield chunk;
      }
      if (received < file.bytes) throw new Error('the answer ended early');
    } catch (error) {
      signal?.throwIfAborted();
      if (error instanceof LowbitError) throw error;
      const delay = RETRY_DELAYS[failures++];
      if (delay === undefined)
        throw failed(file, `${rootCause(error)}, after ${received} of ${file.bytes} bytes`);
      await setTimeout(delay, undefined, { signal }).catch(() => signal?.throwIfAborted());
    }
  }
}

/** Downloads a file to `path`, and fails unless its size and hash are the hub's. */
export async function downloadFile(
  client: HubClient,
  file: RemoteFile,
  path: string,
  { onBytes, signal }: { onBytes: (count: number) => void; signal?: AbortSignal },
): Promise<void> {
  const hash = hashOf(file);
  const handle = await open(path, 'wx');
  try {
    for await (const chunk of resumedChunks(client, file, signal)) {
      hash?.update(chunk);
      await handle.writeFile(chunk);
      onBytes(chunk.length);
    }
    await handle.sync();
  } finally {
    await handle.close();
  }
  const digest = hash?.digest('hex') ?? file.etag;
  if (digest !== file.etag) throw failed(file, `expected the hash ${file.etag}, got ${digest}`);
}
