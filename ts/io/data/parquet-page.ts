// Unpacks one page of a Parquet column, and has hyparquet decode it.
import { brotliDecompressSync, gunzipSync } from 'node:zlib';
import { decompress as unzstd } from 'fzstd';
import type { Compressors, PageHeader } from 'hyparquet';
import { readPage } from 'hyparquet/src/column.js';
import { decompressPage } from 'hyparquet/src/datapage.js';
import { getMaxDefinitionLevel, getMaxRepetitionLevel } from 'hyparquet/src/schema.js';
import { readVarInt } from 'hyparquet/src/thrift.js';
import type { ColumnDecoder, DataReader, DecodedArray, PageResult } from 'hyparquet/src/types.js';
import { DATA_LIMITS } from './limits.js';

const DECOMPRESSORS: Compressors = {
  GZIP: (bytes, length) => gunzipSync(bytes, { maxOutputLength: length + 1 }),
  BROTLI: (bytes, length) => brotliDecompressSync(bytes, { maxOutputLength: length + 1 }),
  ZSTD: (bytes, length) => unzstd(bytes, new Uint8Array(length)),
};

export const CODECS = ['UNCOMPRESSED', 'SNAPPY', ...Object.keys(DECOMPRESSORS)];

export function readerOf(bytes: Uint8Array): DataReader {
  return { view: new DataView(bytes.buffer, bytes.byteOffset, bytes.length), offset: 0 };
}

/** hyparquet trusts the length of a run of values, so a damaged one could loop forever or exhaust the heap. */
function checkRuns(bytes: Uint8Array, bits: number, count: number): void {
  if (bits > 32) throw new Error('a page has indices of more than 32 bits');
  const reader = readerOf(bytes);
  for (let seen = 0; seen < count && reader.offset < bytes.length;) {
    const header = readVarInt(reader) >>> 0;
    const [isPacked, length] = [header & 1, header >>> 1];
    const run = isPacked ? 8 * length : length;
    if (run > DATA_LIMITS.parquetPageValues) throw new Error('a run of values is longer than its page');
    reader.offset += isPacked ? Math.max(1, length * bits) : Math.ceil(bits / 8);
    seen += run;
  }
}

/** A data page holds repetition levels, definition levels and values. Levels and dictionary indices are in runs. */
function checkDataPage(page: Uint8Array, header: PageHeader, { schemaPath, type }: ColumnDecoder): void {
  const second = header.type === 'DATA_PAGE_V2' ? header.data_page_header_v2! : undefined;
  const { num_values: count, encoding } = second ?? header.data_page_header!;
  let offset = 0;
  for (const [highest, stated] of [
    [getMaxRepetitionLevel(schemaPath), second?.repetition_levels_byte_length],
    [getMaxDefinitionLevel(schemaPath), second?.definition_levels_byte_length],
  ] as const) {
    const length = stated ?? (highest > 0 ? readerOf(page).view.getUint32((offset += 4) - 4, true) : 0);
    if (highest > 0) checkRuns(page.subarray(offset), 32 - Math.clz32(highest), count);
    offset += length;
  }
  if (encoding !== 'RLE' && !encoding.endsWith('_DICTIONARY')) return;
  if (type === 'BOOLEAN') checkRuns(page.subarray(offset + 4), 1, count);
  else checkRuns(page.subarray(offset + 1), page[offset] ?? 0, count);
}

export function decodePage(
  stored: Uint8Array,
  header: PageHeader,
  decoder: ColumnDecoder,
  dictionary: DecodedArray | undefined,
): PageResult {
  const second = header.data_page_header_v2;
  // The second version leaves its levels uncompressed.
  const levels = second ? second.repetition_levels_byte_length + second.definition_levels_byte_length : 0;
  const length = header.uncompressed_page_size - levels;
  const page =
    second && (second.is_compressed === false || length === 0)
      ? stored
      : Buffer.concat([
          stored.subarray(0, levels),
          decompressPage(stored.subarray(levels), length, decoder.codec, DECOMPRESSORS),
        ]);
  if (header.type !== 'DICTIONARY_PAGE') checkDataPage(page, header, decoder);
  const unpacked = { ...header, compressed_page_size: page.length };
  return readPage(readerOf(page), unpacked, { ...decoder, codec: 'UNCOMPRESSED' }, dictionary, 0);
}
