import { isUtf8 } from 'node:buffer';
import { TextDecoder } from 'node:util';
import { LowbitError, type ErrorCode } from '../common/errors.js';

/** Leading bytes, in hexadecimal, of what is often given in place of text, and what to do about it. */
const OTHER_FORMATS: readonly (readonly [start: RegExp, name: string, remedy?: string])[] = [
  [/^(fffe0000|0000feff)/, 'UTF-32'],
  [/^1f8b/, 'a gzip archive', 'Unpack it.'],
  [/^28b52ffd/, 'a Zstandard archive', 'Unpack it.'],
  [/^425a68..314159/, 'a bzip2 archive', 'Unpack it.'],
  [/^fd377a585a00/, 'an xz archive', 'Unpack it.'],
  [/^.{514}7573746172(00|202000)/, 'a tar archive', 'Unpack it.'],
  [
    /^504b0304/,
    'a zip archive, such as an .xlsx or .ods spreadsheet',
    'Save a spreadsheet as CSV, and unpack any other archive.',
  ],
  [/^d0cf11e0/, 'an Office file, such as an .xls spreadsheet', 'Save a spreadsheet as CSV.'],
  [/^255044462d3.2e/, 'a PDF file'],
  [/^(4152524f573100|ffffffff)/, 'an Arrow file', 'Save it as Parquet.'],
  [/^5041523115/, 'a Parquet file'],
];

/** So many leading bytes tell a file's format. */
export const SIGNATURE_BYTES = 512;

/**
 * Decodes UTF-8, or UTF-16 with a byte-order mark, a chunk at a time. A code page cannot be told from its bytes, so it
 * is refused.
 */
export class ChunkDecoder {
  readonly #utf16: TextDecoder | undefined;
  /** The bytes of a character that the last chunk cut. */
  #carried: Buffer = Buffer.alloc(0);
  #started = false;
  #line = 1;

  /** `start` holds the file's signature. */
  constructor(
    start: Buffer,
    private readonly path: string,
    private readonly code: ErrorCode,
  ) {
    const hex = start.toString('hex', 0, SIGNATURE_BYTES);
    const other = OTHER_FORMATS.find(([signature]) => signature.test(hex));
    if (other) throw this.#refuse(other[1], other[2]);
    const utf16 = hex.startsWith('fffe') ? 'utf-16le' : hex.startsWith('feff') ? 'utf-16be' : undefined;
    this.#utf16 = utf16 && new TextDecoder(utf16, { fatal: true });
  }

  decode(chunk: Buffer, { last }: { last: boolean }): string {
    if (!this.#utf16) return this.#decodeUtf8(chunk, last);
    try {
      return this.#utf16.decode(chunk, { stream: !last });
    } catch {
      throw this.#refuse('UTF-16 that is damaged or cut short');
    }
  }

  #decodeUtf8(chunk: Buffer, last: boolean): string {
    if (chunk.includes(0))
      throw this.#refuse('zero bytes, as in binary data or UTF-16 without a byte-order mark');
    const joined = this.#carried.length > 0 ? Buffer.concat([this.#carried, chunk]) : chunk;
    const bytes = last ? joined : joined.subarray(0, wholeCharacters(joined));
    this.#carried = joined.subarray(bytes.length);
    if (!isUtf8(bytes))
      throw this.#refuse(
        `another encoding on line ${this.#line + validLines(bytes)}, such as a legacy code page`,
      );
    const text = bytes.toString();
    this.#line += countLineEnds(text);
    const marked = !this.#started && text.startsWith('\ufeff');
    this.#started ||= text !== '';
    return marked ? text.slice(1) : text;
  }

  #refuse(found: string, remedy = 'Save it as UTF-8 text.'): LowbitError {
    return new LowbitError(
      this.code,
      `${this.path}: expected UTF-8 or UTF-16 text, found ${found}. ${remedy}`,
    );
  }
}

export function decodeText(bytes: Buffer, path: string, code: ErrorCode): string {
  return new ChunkDecoder(bytes, path, code).decode(bytes, { last: true });
}

export function countLineEnds(text: string): number {
  let count = 0;
  for (let at = text.indexOf('\n'); at >= 0; at = text.indexOf('\n', at + 1)) count++;
  return count;
}

/** The length without a last character of several bytes, which may be incomplete. */
function wholeCharacters(bytes: Buffer): number {
  for (let at = bytes.length - 1; at >= Math.max(0, bytes.length - 3); at--)
    if (bytes[at]! >= 0xc0) return at;
  return bytes.length;
}

function validLines(bytes: Buffer): number {
  for (let count = 0, start = 0; ; count++) {
    const end = bytes.indexOf('\n', start);
    if (end < 0 || !isUtf8(bytes.subarray(start, end))) return count;
    start = end + 1;
  }
}
