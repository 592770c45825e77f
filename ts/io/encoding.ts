import { isUtf8 } from 'node:buffer';
import { LowbitError, type ErrorCode } from '../common/errors.js';

/** Leading bytes, in hexadecimal, of what is often given in place of text. */
const OTHER_FORMATS: readonly (readonly [string, string])[] = [
  ['fffe0000', 'UTF-32'],
  ['0000feff', 'UTF-32'],
  ['1f8b', 'a gzip archive'],
  ['28b52ffd', 'a Zstandard archive'],
  ['504b0304', 'a zip archive'],
  ['5041523115', 'a Parquet file'],
];

/** Decodes UTF-8, or UTF-16 with a byte-order mark. A code page cannot be told from its bytes, so it is refused. */
export function decodeText(bytes: Buffer, path: string, code: ErrorCode): string {
  const refuse = (found: string): LowbitError =>
    new LowbitError(code, `${path}: expected UTF-8 or UTF-16 text, found ${found}. Save it as UTF-8 text.`);
  const start = bytes.toString('hex', 0, 8);
  const other = OTHER_FORMATS.find(([magic]) => start.startsWith(magic));
  if (other) throw refuse(other[1]);

  const utf16 = start.startsWith('fffe') ? 'utf-16le' : start.startsWith('feff') ? 'utf-16be' : undefined;
  if (utf16) {
    try {
      return new TextDecoder(utf16, { fatal: true }).decode(bytes);
    } catch {
      throw refuse('UTF-16 that is damaged or cut short');
    }
  }
  if (bytes.includes(0)) throw refuse('zero bytes, as in binary data or UTF-16 without a byte-order mark');
  if (!isUtf8(bytes)) throw refuse(`another encoding on line ${firstInvalidLine(bytes)}`);
  return new TextDecoder().decode(bytes);
}

function firstInvalidLine(bytes: Buffer): number {
  for (let line = 1, start = 0; ; line++) {
    const end = bytes.indexOf('\n', start);
    if (end < 0 || !isUtf8(bytes.subarray(start, end))) return line;
    start = end + 1;
  }
}
