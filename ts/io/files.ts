import { createHash } from 'node:crypto';
import { createReadStream, type Stats } from 'node:fs';
import { stat } from 'node:fs/promises';
import { LowbitError, messageOf } from '../common/errors.js';

export const MIB = 1 << 20;

export async function digestOfFile(path: string): Promise<string> {
  const hash = createHash('sha256');
  for await (const chunk of createReadStream(path, { highWaterMark: MIB })) hash.update(chunk as Buffer);
  return hash.digest('hex');
}

/** The `code` of a system error, such as ENOENT. */
export function systemCode(error: unknown): string | undefined {
  return error instanceof Error && 'syscall' in error ? (error as NodeJS.ErrnoException).code : undefined;
}

function isMissing(error: unknown): boolean {
  return ['ENOENT', 'ENOTDIR', 'ENAMETOOLONG'].includes(systemCode(error) ?? '');
}

/** Names the file in a system error. Other errors, such as a caller's own, pass unchanged. */
export function fileError(error: unknown, action: 'read' | 'write', path: string): unknown {
  const code = systemCode(error);
  if (code === undefined) return error;
  if (action === 'read' && isMissing(error)) {
    return new LowbitError('NOT_FOUND', `${path} does not exist.`, { cause: error });
  }
  let reason = messageOf(error);
  if (code === 'EISDIR') reason = 'expected a file, found a folder';
  if (code === 'ENOSPC') reason = 'the disk is full';
  return new LowbitError('IO_FAILED', `Cannot ${action} ${path}: ${reason}.`, { cause: error });
}

/** Follows links, so a dangling one counts as missing. */
export async function statIfPresent(path: string): Promise<Stats | undefined> {
  try {
    return await stat(path);
  } catch (error) {
    if (isMissing(error)) return undefined;
    throw fileError(error, 'read', path);
  }
}

export async function exists(path: string): Promise<boolean> {
  return (await statIfPresent(path)) !== undefined;
}

/** Reads a file, or a pipe, of at most `limit` bytes. */
export async function readLimited(path: string, limit: number): Promise<Buffer> {
  const tooLarge = (found: string): LowbitError =>
    new LowbitError(
      'LIMIT_EXCEEDED',
      `${path} is too large: expected at most ${limit / MIB} MiB, found ${found}.`,
    );
  try {
    const { size } = await stat(path);
    if (size > limit) throw tooLarge(`${size} bytes`);
    const chunks: Buffer[] = [];
    let total = 0;
    for await (const chunk of createReadStream(path) as AsyncIterable<Buffer>) {
      total += chunk.length;
      if (total > limit) throw tooLarge('more');
      chunks.push(chunk);
    }
    return Buffer.concat(chunks);
  } catch (error) {
    throw fileError(error, 'read', path);
  }
}

/** A clone made without Git LFS holds a short text in place of each large file. */
export function refuseLfsPointer(path: string, start: string): void {
  if (!start.startsWith('version https://git-lfs')) return;
  throw new LowbitError(
    'INVALID_CHECKPOINT',
    `${path} is a Git LFS pointer, not the file itself. Run "git lfs pull" in its folder.`,
  );
}
