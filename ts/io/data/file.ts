// One file of any kind, as rows or as plain text. What a row means is the caller's to say.
import { onAbort } from '../../common/abort.js';
import { LowbitError } from '../../common/errors.js';
import { SIGNATURE_BYTES } from '../encoding.js';
import { bytesOf, gunzipped } from './bytes.js';
import { charactersOf } from './characters.js';
import { jsonLines, jsonValues } from './json-rows.js';
import { DATA_LIMITS, pastLimit } from './limits.js';
import { Lookahead } from './lookahead.js';
import { type ColumnChoice, invalidData, listNames, type Row } from './row.js';
import { jsonKindOf, namedFormatOf, openingOf } from './sniff.js';

const LFS_POINTER = /^version https:\/\/(git-lfs|hawser)\S*\n(ext-.*\n)*oid /;

async function startsWith(bytes: Lookahead<Buffer>, hex: string): Promise<boolean> {
  return Buffer.concat(await bytes.start(SIGNATURE_BYTES)).toString('hex', 0, hex.length / 2) === hex;
}

async function* plainText(chunks: AsyncIterable<string>, path: string): AsyncGenerator<string> {
  let line = 0;
  for await (const chunk of chunks) {
    const end = chunk.lastIndexOf('\n');
    line = end < 0 ? line + chunk.length : chunk.length - end - 1;
    if (line > DATA_LIMITS.lineCharacters)
      throw pastLimit(path, DATA_LIMITS.lineCharacters, 'characters in a line');
    yield chunk;
  }
}

async function readerOf(
  text: Lookahead<string>,
  path: string,
  choice: ColumnChoice,
): Promise<AsyncGenerator<Row[] | string>> {
  const opening = await openingOf(text);
  if (LFS_POINTER.test(opening))
    throw new LowbitError(
      'INVALID_TEXT',
      `${path} is a Git LFS pointer, not the file itself. Run "git lfs pull" in its folder to fetch the file.`,
    );
  const format = namedFormatOf(path);
  const json = await jsonKindOf(text, opening, path, {
    strings: !choice.explicit && format !== 'text' && format !== 'csv' && format !== 'tsv',
  });
  if (json === 'lines') return jsonLines(text.read(), path);
  if (json) return jsonValues(text.read(), path, { inArray: json === 'array' });
  if (format === 'parquet') throw invalidData(path, 'expected a Parquet file, found none of its marks.');

  const namedTable = format === 'csv' || format === 'tsv';
  if (namedTable || choice.explicit || (format !== 'markdown' && /[,;\t|]/.test(opening))) {
    const { openTable } = await import('./csv-rows.js');
    const { layout, rows } = await openTable(text, path, choice, format === 'tsv');
    const isVouchedFor = choice.explicit && (layout.evident || (layout.named && layout.titles.length === 0));
    if (namedTable || isVouchedFor) return rows();
    if (layout.evident)
      throw invalidData(
        path,
        `expected plain text, found a table (CSV or TSV) with the columns ${listNames(layout.header)}. ` +
          'Name it .csv or .tsv, or choose a column with --column. If it is prose, name it .md.',
      );
  }
  return plainText(text.read(), path);
}

/** Batches of rows, or pieces of plain text: never both. Each takes a short time to read. */
export async function* readDataFile(
  path: string,
  choice: ColumnChoice,
  signal?: AbortSignal,
): AsyncGenerator<Row[] | string> {
  signal?.throwIfAborted();
  // A read that is under way, as gzip's next one is, must be stopped before its generator can end.
  const reading = new AbortController();
  const stopListening = onAbort(signal, () => reading.abort(signal!.reason));
  const source = bytesOf(path, reading.signal);
  let unpacked: AsyncGenerator<Buffer> | undefined;
  try {
    let bytes = new Lookahead(source);
    if (await startsWith(bytes, '1f8b')) bytes = new Lookahead((unpacked = gunzipped(bytes, path)));
    if (await startsWith(bytes, '5041523115')) {
      const { parquetRows } = await import('./parquet-rows.js');
      yield* parquetRows(path, bytes.read(), { packed: !!unpacked }, choice);
    } else {
      yield* await readerOf(new Lookahead(charactersOf(bytes, path)), path, choice);
    }
  } finally {
    stopListening();
    reading.abort();
    await unpacked?.return(undefined);
    await source.return(undefined);
  }
}
