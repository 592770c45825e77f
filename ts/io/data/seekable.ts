import { randomUUID } from 'node:crypto';
import { type FileHandle, open, stat, unlink } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileError } from '../files.js';
import { DATA_LIMITS, pastLimit } from './limits.js';

/** The file itself, or a temporary copy of `bytes` if they come from a pipe or an archive. */
export async function openSeekable(
  path: string,
  bytes: AsyncIterable<Buffer>,
  { packed }: { packed: boolean },
): Promise<FileHandle> {
  try {
    if (!packed && (await stat(path)).isFile()) return await open(path);
  } catch (error) {
    throw fileError(error, 'read', path);
  }
  const copyPath = join(tmpdir(), `lowbit-${randomUUID()}`);
  let copy: FileHandle | undefined;
  try {
    copy = await open(copyPath, 'wx+', 0o600);
    // Without a name, it goes with the process, however that ends.
    await unlink(copyPath);
    let total = 0;
    for await (const chunk of bytes) {
      total += chunk.length;
      if (total > DATA_LIMITS.parquetCopyBytes)
        throw pastLimit(
          path,
          DATA_LIMITS.parquetCopyBytes,
          'bytes from a pipe or an archive',
          'Save it as a file.',
        );
      await copy.appendFile(chunk);
    }
    return copy;
  } catch (error) {
    await copy?.close();
    throw fileError(error, 'write', copyPath);
  }
}
