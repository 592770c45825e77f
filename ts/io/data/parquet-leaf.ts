// One leaf column of a Parquet row group, a page at a time. hyparquet's own readers decode a row group in one go, which
// may be gigabytes, so this calls its page reader.
import type { ColumnMetaData, PageHeader, SchemaTree } from 'hyparquet';
import { parquetHeader } from 'hyparquet/src/column.js';
import { convert, DEFAULT_PARSERS } from 'hyparquet/src/convert.js';
import { isFlatColumn } from 'hyparquet/src/schema.js';
import type { ColumnDecoder, DecodedArray } from 'hyparquet/src/types.js';
import { DATA_LIMITS, pastLimit } from './limits.js';
import { CODECS, decodePage, readerOf } from './parquet-page.js';
import { invalidData } from './row.js';

export interface ParquetFile {
  path: string;
  read(start: number, end: number): Promise<Uint8Array>;
  /** Is told the size of each page's values, since a dictionary can repeat a long one without end. */
  countUnpacked(bytes: number): void;
}

/** Dremel's encoding: a pair of levels for each entry, and a value for each entry that is defined in full. */
export interface Entries {
  values: unknown[];
  definitionLevels: Uint8Array;
  repetitionLevels: Uint8Array;
}

const utf8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });
export const PARSERS = {
  ...DEFAULT_PARSERS,
  stringFromBytes: (bytes: Uint8Array): string => utf8.decode(bytes),
};

/** A header is some tens of bytes, unless its statistics quote long values. */
const USUAL_HEADER_BYTES = 1 << 14;
const MOST_HEADER_BYTES = 1 << 24;

const { parquetPageBytes, parquetPageValues, rowCharacters, rowValues } = DATA_LIMITS;

export class Leaf {
  readonly #decoder: ColumnDecoder;
  /** The level of an entry that has a value. A flat column's nulls are values. */
  readonly #defined: number;
  readonly #end: number;
  #offset: number;
  #entriesLeft: number;
  #dictionary: DecodedArray | undefined;
  #held: Entries = { values: [], definitionLevels: new Uint8Array(), repetitionLevels: new Uint8Array() };
  #valuesTaken = 0;
  #rows = 0;

  constructor(
    private readonly file: ParquetFile,
    chunk: ColumnMetaData,
    schemaPath: SchemaTree[],
  ) {
    const { codec, type, path_in_schema: pathInSchema } = chunk;
    if (!CODECS.includes(codec))
      throw invalidData(
        file.path,
        `expected Parquet with snappy, gzip, zstd, brotli or no compression, found ${codec}.`,
      );
    const { element } = schemaPath.at(-1)!;
    this.#decoder = {
      pathInSchema,
      type,
      element,
      schemaPath,
      codec,
      parsers: PARSERS,
    };
    const optional = schemaPath.slice(1).filter((node) => node.element.repetition_type !== 'REQUIRED');
    this.#defined = isFlatColumn(schemaPath) ? 0 : optional.length;
    this.#offset = Number(chunk.dictionary_page_offset || chunk.data_page_offset);
    this.#end = this.#offset + Number(chunk.total_compressed_size);
    this.#entriesLeft = Number(chunk.num_values);
  }

  /** Reads pages until a row is whole, and returns how many are. A list may go on in the next page. */
  async fill(): Promise<number> {
    const whole = (): number => (this.#entriesLeft > 0 ? this.#rows - 1 : this.#rows);
    while (whole() < 1 && this.#entriesLeft > 0) {
      if (this.#held.repetitionLevels.length > rowValues)
        throw pastLimit(this.file.path, rowValues, 'values in a row');
      await this.#readPage();
    }
    return whole();
  }

  take(rows: number): Entries {
    const { values, definitionLevels, repetitionLevels } = this.#held;
    const firstValue = this.#valuesTaken;
    let end = 0;
    for (let row = 0; row < rows; row++) {
      const first = end;
      do if (definitionLevels[end++] === this.#defined) this.#valuesTaken++;
      while (repetitionLevels[end]);
      if (end - first > rowValues) throw pastLimit(this.file.path, rowValues, 'values in a row');
    }
    this.#rows -= rows;
    this.#held = {
      values,
      definitionLevels: definitionLevels.subarray(end),
      repetitionLevels: repetitionLevels.subarray(end),
    };
    return {
      values: values.slice(firstValue, this.#valuesTaken),
      definitionLevels: definitionLevels.subarray(0, end),
      repetitionLevels: repetitionLevels.subarray(0, end),
    };
  }

  async #readHeader(length = USUAL_HEADER_BYTES): Promise<PageHeader> {
    const reader = readerOf(await this.file.read(this.#offset, Math.min(this.#end, this.#offset + length)));
    try {
      const header = parquetHeader(reader);
      this.#offset += reader.offset;
      return header;
    } catch (error) {
      if (length === MOST_HEADER_BYTES) throw error;
      return this.#readHeader(MOST_HEADER_BYTES);
    }
  }

  async #readPage(): Promise<void> {
    const { path } = this.file;
    const header = await this.#readHeader();
    const { compressed_page_size: stored, uncompressed_page_size: unpacked } = header;
    const entries = (header.data_page_header ?? header.data_page_header_v2 ?? header.dictionary_page_header)
      ?.num_values;
    if (entries === undefined || !(Math.min(entries, stored, unpacked) >= 0))
      throw new Error('a page has no valid size');
    if (Math.max(stored, unpacked) > parquetPageBytes)
      throw pastLimit(path, parquetPageBytes, 'bytes in a page', 'Write it with smaller row groups.');
    if (entries > parquetPageValues) throw pastLimit(path, parquetPageValues, 'values in a page');
    this.file.countUnpacked(unpacked + entries);
    const bytes = await this.file.read(this.#offset, (this.#offset += stored));
    const page = decodePage(bytes, header, this.#decoder, this.#dictionary);
    if (header.type === 'DICTIONARY_PAGE') {
      this.#dictionary = convert(page.data!, this.#decoder);
      return;
    }
    const values = Array.from(page.data as ArrayLike<unknown>);
    let characters = 0;
    for (const value of values) {
      if (value === undefined) throw new Error('a value is not in its dictionary');
      if (typeof value !== 'string') continue;
      if (value.length > rowCharacters) throw pastLimit(path, rowCharacters, 'characters in a row');
      characters += value.length;
    }
    this.file.countUnpacked(Math.max(0, characters - unpacked));

    // Levels that can only be zero are not stored.
    const joined = (held: Uint8Array, added: ArrayLike<number> = []): Uint8Array => {
      const levels = new Uint8Array(held.length + entries);
      levels.set(held);
      levels.set(added, held.length);
      return levels;
    };
    this.#held = {
      values: this.#held.values.slice(this.#valuesTaken).concat(values),
      definitionLevels: joined(this.#held.definitionLevels, page.definitionLevels),
      repetitionLevels: joined(this.#held.repetitionLevels, page.repetitionLevels),
    };
    this.#valuesTaken = 0;
    this.#rows = this.#held.repetitionLevels.reduce((rows, level) => (level === 0 ? rows + 1 : rows), 0);
    this.#entriesLeft -= entries;
  }
}
