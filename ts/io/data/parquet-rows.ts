// Rows of a Parquet file. Only the selected columns are read.
import type { FileHandle } from 'node:fs/promises';
import { type FileMetaData, parquetMetadata, parquetSchema, type RowGroup, type SchemaTree } from 'hyparquet';
import { assembleColumn } from 'hyparquet/src/assemble.js';
import type { AsyncPages } from 'hyparquet/src/types.js';
import { getTreePath, isFlatColumn } from 'hyparquet/src/schema.js';
import { LowbitError, messageOf } from '../../common/errors.js';
import { fileError, systemCode } from '../files.js';
import { MAX_JSON_DEPTH } from '../json.js';
import { checkExpansion, DATA_LIMITS, pastLimit } from './limits.js';
import { Leaf, type ParquetFile, PARSERS } from './parquet-leaf.js';
import type { ColumnChoice, Row } from './row.js';
import { openSeekable } from './seekable.js';

const ROWS_PER_BATCH = 256;

function parquetFile(path: string, handle: FileHandle, size: number): ParquetFile {
  let unpacked = 0;
  return {
    path,
    async read(start, end) {
      if (!(start >= 0 && start < end && end <= size) && start !== end)
        throw new Error('a part lies outside the file');
      const bytes = new Uint8Array(end - start);
      const { bytesRead } = await handle.read(bytes, 0, bytes.length, start);
      if (bytesRead < bytes.length) throw new Error('it shrank while it was read');
      return bytes;
    },
    countUnpacked: (bytes) => checkExpansion(path, size, (unpacked += bytes)),
  };
}

/** The file ends with its metadata, the length of that, and its mark. */
async function readFooter(file: ParquetFile, size: number): Promise<FileMetaData> {
  const end = Buffer.from(await file.read(size - 8, size));
  if (end.toString('latin1', 4) !== 'PAR1') throw new Error('its footer is missing');
  const length = end.readUInt32LE();
  if (length > DATA_LIMITS.parquetFooterBytes)
    throw pastLimit(file.path, DATA_LIMITS.parquetFooterBytes, 'bytes in a footer');
  return parquetMetadata(await file.read(size - 8 - length, size), { geoparquet: false });
}

/** The top-level column `name` of one row group. */
class Column {
  readonly #leaves = new Map<string, Leaf>();
  readonly #schemaPath: SchemaTree[];

  constructor(
    file: ParquetFile,
    schema: SchemaTree,
    group: RowGroup,
    readonly name: string,
  ) {
    this.#schemaPath = getTreePath(schema, [name]);
    for (const { meta_data: chunk, file_path: elsewhere } of group.columns) {
      if (chunk?.path_in_schema[0] !== name) continue;
      const names = chunk.path_in_schema;
      if (elsewhere) throw new Error('its rows are in other files');
      if (names.length > MAX_JSON_DEPTH) throw pastLimit(file.path, MAX_JSON_DEPTH, 'levels of nesting');
      this.#leaves.set(names.join('.'), new Leaf(file, chunk, getTreePath(schema, names)));
    }
    if (this.#leaves.size === 0) throw new Error(`a row group lacks the column "${name}"`);
  }

  /** How many rows can be taken. */
  async fill(): Promise<number> {
    let rows = Infinity;
    for (const leaf of this.#leaves.values()) rows = Math.min(rows, await leaf.fill());
    return rows;
  }

  take(rows: number): unknown[] {
    if (isFlatColumn(this.#schemaPath)) return this.#leaves.get(this.name)!.take(rows).values;
    const pages = [...this.#leaves].map(([path, leaf]): [string, AsyncPages] => {
      const { values, ...levels } = leaf.take(rows);
      return [path, { ...levels, data: [values], skipped: 0 }];
    });
    return assembleColumn(this.#schemaPath[1]!, new Map(pages), PARSERS, 0, rows);
  }
}

async function* rowsOf(path: string, handle: FileHandle, choice: ColumnChoice): AsyncGenerator<Row[]> {
  const { size } = await handle.stat();
  const file = parquetFile(path, handle, size);
  const metadata = await readFooter(file, size);
  const schema = parquetSchema(metadata);
  // pandas stores its index as a column.
  const names = schema.children
    .map(({ element }) => element.name)
    .filter((name) => !/^__index_level_\d+__$/.test(name));
  const selected = choice.select(names, path);
  let number = 0;
  for (const group of metadata.row_groups) {
    const columns = selected.map((name) => new Column(file, schema, group, name));
    for (let left = Number(group.num_rows); left > 0;) {
      let count = Math.min(left, ROWS_PER_BATCH);
      for (const column of columns) count = Math.min(count, await column.fill());
      if (count < 1) throw new Error('a column has too few rows');
      const cells = columns.map((column) => column.take(count));
      yield Array.from({ length: count }, (_, row): Row => {
        const value = Object.fromEntries(selected.map((name, column) => [name, cells[column]![row]]));
        return { value, format: 'parquet', path, unit: 'row', number: ++number };
      });
      left -= count;
    }
  }
  if (number !== Number(metadata.num_rows)) throw new Error('its counts of rows disagree');
}

/** The footer comes last, so `bytes` are copied to a file if `path` itself cannot be read at any offset. */
export async function* parquetRows(
  path: string,
  bytes: AsyncIterable<Buffer>,
  origin: { packed: boolean },
  choice: ColumnChoice,
): AsyncGenerator<Row[]> {
  const handle = await openSeekable(path, bytes, origin);
  try {
    yield* rowsOf(path, handle, choice);
  } catch (error) {
    if (error instanceof LowbitError || systemCode(error)) throw fileError(error, 'read', path);
    const isBinary = (error as NodeJS.ErrnoException).code === 'ERR_ENCODING_INVALID_ENCODED_DATA';
    const problem = isBinary
      ? 'whose column is not UTF-8 text'
      : `that is damaged or cut short: ${messageOf(error)}`;
    throw new LowbitError('INVALID_TEXT', `${path} is a Parquet file ${problem}.`, { cause: error });
  } finally {
    await handle.close();
  }
}
