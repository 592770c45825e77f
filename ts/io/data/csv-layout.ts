// Finds a table's separator and header in its first lines, and tells a table from prose.
import { type Dialect, NONE, parseRecords } from './csv-records.js';
import { foldName } from './row.js';

export interface Layout extends Dialect {
  /** The index of the header among the records. */
  headerAt: number;
  header: string[];
  /** Whether the header has one of the names that were looked for. */
  named: boolean;
  /** The records that are not empty: before the header, and the first ones after it. */
  titles: string[][];
  rows: string[][];
  /** The share of those rows that are as wide as the header. */
  fit: number;
  /** Whether the content alone shows that this is no prose. */
  evident: boolean;
}

/** The padded ones are how people type a table. */
const SEPARATORS = ['\t', ', ', ',', '; ', ';', ' | ', '|'];
const RECORDS_LOOKED_AT = 400;
const MOST_TITLES = 30;
/** Excel's way to name the separator. */
const SEPARATOR_LINE = /^\n*"?sep=(\\t|[^\n"])"?[,;\t|]* *\n/i;

const isFilled = (cell: string): boolean => cell.trim() !== '';

const isFull = (record: readonly string[]): boolean => record.filter(isFilled).length > 1;

export function isEmpty(record: readonly string[]): boolean {
  return !record.some(isFilled);
}

/** Padding may also lie outside the quotes. */
export function nameOf(cell: string): string {
  return cell
    .trim()
    .replace(/^"(.*)"$/, '$1')
    .trim();
}

/** A few words, as a column's name has. */
export function isName(cell: string, mostWords = 6): boolean {
  const name = nameOf(cell);
  return /^[\p{L}_#][^\n!]{0,63}$/u.test(name) && !name.endsWith('.') && name.split(' ').length <= mostWords;
}

function shareOf<Item>(items: readonly Item[], test: (item: Item) => boolean): number {
  return items.length === 0 ? 1 : items.filter(test).length / items.length;
}

/** -1 if there is none. A title, or a column of categories, may also hold one of the names. */
function namedHeader(records: readonly string[][], names: readonly string[]): number {
  const columnOf = (record: readonly string[]): number =>
    record.findIndex((cell) => cell.length < 256 && names.includes(foldName(nameOf(cell))));
  const candidates = records.slice(0, MOST_TITLES + 1).filter((record, at) => {
    const column = columnOf(record);
    if (column < 0) return false;
    if (at === 0) return true;
    const recurs = (other: readonly string[]): boolean =>
      other[column] === record[column] && other.join() !== record.join();
    const isCategory = isFull(record) && records.filter(isFull).some(recurs);
    return !isCategory && record.every((cell) => !isFilled(cell) || isName(cell));
  });
  const header = candidates.find(isFull) ?? candidates[0];
  return header ? records.indexOf(header) : -1;
}

/** The first record that is about as wide and as full as most, where a title fills one cell. */
function widestHeader(records: readonly string[][]): number {
  const median = (values: number[]): number => values.toSorted((a, b) => a - b)[values.length >> 1]!;
  const width = median(records.map(({ length }) => length));
  const filled = median(records.map((record) => record.filter(isFilled).length));
  const at = records.findIndex((record) => {
    // pandas leaves the name of its index empty.
    const own = record.filter((cell, column) => isFilled(cell) || column === 0).length;
    return record.length >= Math.min(width, filled) && own >= Math.min(filled, Math.max(2, filled - 1));
  });
  return at > MOST_TITLES ? 0 : Math.max(0, at);
}

function layoutFor(start: string, dialect: Dialect, names: readonly string[]): Layout {
  const { records: all, malformed } = parseRecords(start, dialect, RECORDS_LOOKED_AT);
  const records = all.filter((record) => !isEmpty(record) && !/^sep=/i.test(record[0]!));
  const namedAt = namedHeader(records, names);
  const at = namedAt >= 0 ? namedAt : widestHeader(records);
  const header = records[at] ?? [];
  const rows = records.slice(at + 1);
  const fits = (row: readonly string[]): boolean =>
    row.length >= header.length && isEmpty(row.slice(header.length));
  const layout = {
    ...dialect,
    headerAt: all.indexOf(header),
    header: header.map(nameOf),
    named: namedAt >= 0,
    titles: records.slice(0, at),
    rows,
    fit: malformed === undefined ? shareOf(rows, fits) : 0,
  };
  return { ...layout, evident: isEvidentTable(start, layout) };
}

/** Whether quotes are text: each line is a row, and some quote stands where no writer of quoted cells would put it. */
function hasBareQuotes(bare: Layout, quotedFit: number): boolean {
  const cells = bare.rows.flat().filter((cell) => cell.includes('"'));
  const isQuoted = (cell: string): boolean =>
    /^".*"$/s.test(cell) && cell.length > 1 && !cell.slice(1, -1).replaceAll('""', '').includes('"');
  return (
    bare.fit === 1 &&
    (bare.header.length > 1 || quotedFit < 1) &&
    !cells.every(isQuoted) &&
    !cells.some((cell) => isQuoted(cell) && cell.slice(1, -1).includes('""'))
  );
}

/** `start` ends with a line end. `tabs` says that the file's name promises them. */
export function findLayout(start: string, names: readonly string[], tabs = false): Layout {
  const folded = names.map(foldName);
  const stated = SEPARATOR_LINE.exec(start)?.[1]!.replace('\\t', '\t');
  const layouts = (stated ? [stated] : [...SEPARATORS.filter((mark) => start.includes(mark)), NONE]).map(
    (separator) => {
      const quoted = layoutFor(start, { separator, quoted: true }, folded);
      if (!(separator === NONE ? tabs : /[\t|]/.test(separator)) || !start.includes('"')) return quoted;
      const bare = layoutFor(start, { separator, quoted: false }, folded);
      return hasBareQuotes(bare, quoted.fit) ? bare : quoted;
    },
  );
  // A separator that the header lacks separates nothing: a single column keeps its commas.
  const usable = layouts.filter(
    ({ header, separator }) => header.length > 1 || separator === NONE || separator === stated,
  );
  const rank = ({ named, header, fit, evident }: Layout): number =>
    (named ? 4 : 0) +
    fit +
    (header.length > 1 ? 0.4 : 0) +
    (evident ? 1 : 0) +
    shareOf(header, (name) => name === '' || isName(name));
  return usable.reduce((best, layout) => (rank(layout) > rank(best) ? layout : best));
}

/** Errs towards prose, which has commas too, and source code, which has semicolons and tabs. */
function isEvidentTable(
  start: string,
  { separator, header, named, titles, rows }: Omit<Layout, 'evident'>,
): boolean {
  if (SEPARATOR_LINE.test(start)) return true;
  const isMarkdown = /^(```|~~~|[ |:]*-{3,}[ :]*\|)/m.test(start);
  if (header.length < 2 || rows.length === 0 || titles.length > 5 || isMarkdown) return false;
  const spaced =
    separator.endsWith(' ') || (separator !== '\t' && shareOf(rows, (row) => row[1]?.[0] === ' ') > 0.5);
  const even = shareOf(rows, (row) => row.length === header.length);
  const hasNames = header.every(
    (name) => name === '' || (isName(name, 3) && /^[\p{L}\p{N}_#][\p{L}\p{N}_ .:-]*$/u.test(name)),
  );
  // Under such a header, rows whose commas are not quoted are a table still.
  if (named && hasNames)
    return spaced ? even === 1 : shareOf(rows, (row) => row.length >= header.length) >= 0.8;
  if (spaced || even < 0.95 || shareOf(rows, isFull) < 0.6) return false;
  if (hasNames && isFull(header)) return rows.length >= (header.some((name) => name.includes(' ')) ? 4 : 2);
  // Without a header, a column of ids or labels gives a table away. Thousands in a sentence do not.
  const isKey = (cell = ''): boolean =>
    /^-?[\p{L}\p{N}_]([\w.:/-]{0,62}\w)?$/u.test(cell) && !/^\d{3}$/.test(cell);
  return (
    rows.length >= 4 &&
    header.some(
      (_, column) =>
        shareOf(rows, (row) => isKey(row[column]) || (column === 0 && /^\d+$/.test(row[0]!))) >= 0.95,
    )
  );
}
