import { createHash, type Hash } from 'node:crypto';
import { open, rm } from 'node:fs/promises';
import { LowbitError } from '../common/errors.js';
import { MIB } from './files.js';
import { type HubClient, type RemoteFile, rootCause } from './hub-client.js';
import { waitToRetry } from './hub-retries.js';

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

/** The file's bytes from `start`, taken up again when the connection breaks. An attempt that brings bytes is no failure. */
async function* resumedChunks(
  client: HubClient,
  file: RemoteFile,
  start: number,
  signal?: AbortSignal,
): AsyncGenerator<Uint8Array> {
  let received = start;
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
      if (!(await waitToRetry(error, failures++, signal)))
        throw failed(file, `${rootCause(error)}, after ${received} of ${file.bytes} bytes`);
    }
  }
}

/** Completes the file at `path`, and fails unless its size and hash are the hub's. What is known to be wrong is removed. */
export async function downloadFile(
  client: HubClient,
  file: RemoteFile,
  path: string,
  job: { onBytes: (count: number) => void; signal?: AbortSignal },
): Promise<void> {
  const { onBytes, signal } = job;
  const hash = hashOf(file);
  const handle = await open(path, 'a+');
  let earlier = 0;
  try {
    for await (const chunk of handle.createReadStream({ start: 0, autoClose: false, highWaterMark: MIB })) {
      signal?.throwIfAborted();
      hash?.update(chunk as Buffer);
      earlier += (chunk as Buffer).length;
    }
    if (earlier > 0) onBytes(earlier);
    for await (const chunk of resumedChunks(client, file, earlier, signal)) {
      hash?.update(chunk);
      await handle.writeFile(chunk);
      onBytes(chunk.length);
    }
    await handle.sync();
  } finally {
    await handle.close();
  }
  const digest = hash?.digest('hex') ?? file.etag;
  if (digest === file.etag && earlier <= file.bytes) return;
  await rm(path, { force: true });
  if (earlier === 0) throw failed(file, `expected the hash ${file.etag}, got ${digest}`);
  // The fault may lie in what an earlier run left.
  onBytes(-Math.max(earlier, file.bytes));
  await downloadFile(client, file, path, job);
}
