// On its own, since the declarations that users see must compile without Node's types.
import { type FileHandle, open } from 'node:fs/promises';
import { fileError } from './files.js';

export async function withFile<T>(file: string, use: (handle: FileHandle) => Promise<T>): Promise<T> {
  let handle: FileHandle | undefined;
  try {
    handle = await open(file, 'r');
    return await use(handle);
  } catch (error) {
    throw fileError(error, 'read', file);
  } finally {
    await handle?.close();
  }
}
