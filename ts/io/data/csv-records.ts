// Delimited text to records of cells.
import Papa from 'papaparse';
import { DATA_LIMITS, pastLimit } from './limits.js';
import { invalidData } from './row.js';

export interface Dialect {
  separator: string;
  /** Without it, a quotation mark is text, as in many tab-separated data sets. */
  quoted: boolean;
}

/** Stands for no separator or no quote, as text holds no zero. */
export const NONE = '\0';

const { rowCharacters, rowValues } = DATA_LIMITS;

export interface Parsed {
  /** Those that a line end completes. */
  records: string[][];
  /** The start of a record that is still open. */
  rest: string;
  /** The index of the first record in which a quoted cell goes on after its closing quote. */
  malformed?: number;
}

export function parseRecords(text: string, { separator, quoted }: Dialect, preview = 0): Parsed {
  // Past the last line end, a closing quote could not be told from a malformed one.
  const lines = text.slice(0, text.lastIndexOf('\n') + 1);
  const parser = new Papa.Parser({
    delimiter: separator,
    newline: '\n',
    quoteChar: quoted ? '"' : NONE,
    preview,
  });
  const { data, errors, meta } = parser.parse(lines, 0, true) as Papa.ParseResult<string[]>;
  return { records: data, rest: text.slice(meta.cursor), malformed: errors[0]?.row };
}

function hasTooManyValues(text: string, { separator }: Dialect): boolean {
  if (text.length <= rowValues) return false;
  let marks = 0;
  for (const mark of ['"', separator])
    for (let at = text.indexOf(mark); at >= 0; at = text.indexOf(mark, at + 1))
      if (++marks > rowValues) return true;
  return false;
}

/** Blank lines are records too, so that a record's number is that of its row in a spreadsheet. */
export async function* recordsOf(
  chunks: AsyncIterable<string>,
  dialect: Dialect,
  path: string,
): AsyncGenerator<string[][]> {
  let count = 0;
  let open = '';
  const place = (index = 0): string => `${path}, row ${count + index + 1}`;
  const parse = (): string[][] => {
    if (hasTooManyValues(open, dialect))
      throw pastLimit(place(), rowValues, 'separators and quotes in a row');
    const { records, rest, malformed } = parseRecords(open, dialect);
    if (malformed !== undefined)
      throw invalidData(
        place(malformed),
        'a quoted cell goes on after its closing quote. Inside quotes, write a quote as two.',
      );
    count += records.length;
    open = rest;
    if (open.length > rowCharacters) throw pastLimit(place(), rowCharacters, 'characters in a row');
    return records;
  };
  // An open record is parsed again from its start, so a long one waits until it has grown by half.
  let due = 0;
  for await (const chunk of chunks) {
    open += chunk;
    if (open.length < due) continue;
    yield parse();
    due = Math.min(1.5 * open.length, open.length + rowValues, rowCharacters + 1);
  }
  open += '\n';
  yield parse();
  if (open !== '')
    throw invalidData(place(), 'a quote opens a cell and is never closed. Is the file cut short?');
}
