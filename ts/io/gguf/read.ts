import { once } from 'node:events';
import { createRequire } from 'node:module';
import { Worker } from 'node:worker_threads';
import { LowbitError, messageOf } from '../../common/errors.js';
import type { Failure } from '../tokenizer/files.js';
import type { GgufContents } from './worker.js';

export type { GgufContents };

/** `path` is absolute, and of a whole file or any shard. */
export async function readGguf(path: string, signal?: AbortSignal): Promise<GgufContents> {
  const script = createRequire(import.meta.url).resolve('#gguf-worker');
  const worker = new Worker(script, { workerData: path, execArgv: [] });
  try {
    const [reply] = (await once(worker, 'message', { signal }).catch((error: unknown) => {
      signal?.throwIfAborted();
      throw new LowbitError(
        'INVALID_CHECKPOINT',
        `${path}: its header could not be read: ${messageOf(error)}.`,
        { cause: error },
      );
    })) as [GgufContents | Failure];
    if ('code' in reply) throw new LowbitError(reply.code, reply.message);
    return reply;
  } finally {
    await worker.terminate();
  }
}
