// Tells whether a file is still the one that was opened. A trainer that saves over its checkpoint would otherwise
// give a model of old and new tensors.
import type { BigIntStats } from 'node:fs';
import { stat } from 'node:fs/promises';
import { LowbitError } from '../common/errors.js';

/** The time of the last change also moves for a copy that keeps the modification time. */
export function stampOf({ ino, size, mtimeNs, ctimeNs }: BigIntStats): string {
  return `${ino} ${size} ${mtimeNs} ${ctimeNs}`;
}

export function changedWhileRead(file: string): LowbitError {
  return new LowbitError(
    'INVALID_CHECKPOINT',
    `${file} changed while it was being read. Try again once nothing writes to it.`,
  );
}

/** Nothing for a file that is not there. */
export function stampOfFile(path: string): Promise<string | undefined> {
  return stat(path, { bigint: true }).then(stampOf, () => undefined);
}

/** `stamps` are by path. */
export async function requireUnchanged(stamps: ReadonlyMap<string, string | undefined>): Promise<void> {
  for (const [path, stamp] of stamps) if ((await stampOfFile(path)) !== stamp) throw changedWhileRead(path);
}
