import { LowbitError } from '../../common/errors.js';
import { MIB } from '../files.js';

/** docs/data.md lists these. Characters are UTF-16 code units. */
export const DATA_LIMITS = {
  /** Data of up to so many characters is used whole, and never sampled. */
  wholeCharacters: 32 * MIB,
  sampleCharacters: 256 * MIB,
  evaluatedCharacters: 128 * MIB,
  evaluatedChoices: 2 * MIB,
  /** Of one question. */
  choices: 1024,
  /** Above the 100 million of text8, which is one line. */
  lineCharacters: 128 * MIB,
  rowCharacters: 32 * MIB,
  /** A parsed value takes some tens of bytes, however short its text. */
  rowValues: 2 * MIB,
  /** Text packs to a tenth or so, and repetitive logs to a fiftieth. Small data may pack to any degree. */
  expansion: 200,
  expansionFromBytes: 128 * MIB,
  parquetPageBytes: 256 * MIB,
  parquetPageValues: 16 * MIB,
  parquetFooterBytes: 64 * MIB,
  parquetCopyBytes: 8192 * MIB,
  folderEntries: 1_000_000,
  folderDepth: 32,
} as const;

export function pastLimit(subject: string, limit: number, unit: string, remedy?: string): LowbitError {
  const message = `${subject} passes the limit of ${limit.toLocaleString('en-US')} ${unit}.`;
  return new LowbitError('LIMIT_EXCEEDED', remedy ? `${message} ${remedy}` : message);
}

export function checkExpansion(path: string, packedBytes: number, unpackedBytes: number): void {
  const { expansion, expansionFromBytes } = DATA_LIMITS;
  if (unpackedBytes <= Math.max(expansionFromBytes, expansion * packedBytes)) return;
  throw new LowbitError(
    'LIMIT_EXCEEDED',
    `${path} unpacks to more than ${expansionFromBytes / MIB} MiB, and past the limit of ${expansion} times its size. ` +
      'If that is intended, save it without compression.',
  );
}
