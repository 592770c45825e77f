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
  /** Whether a space follows most separators, as it does in prose. */
  spaced: boolean;
  /** Whether it does in the header too, so that the spaces around a cell are not its text. */
  padded: boolean;
  /** The share of those rows that are as wide as the header. */
  fit: number;
  /** Whether the content alone shows that this is no prose. */
  evident: boolean;
}

/** The first wins a tie. The last two find the quotes in a table that was typed with a space before them. */
const SEPARATORS = ['\t', ',', ';', '|', ', ', '; '];
const RECORDS_LOOKED_AT = 400;
const MOST_TITLES = 30;
/** Excel's way to name the separator. */
const SEPARATOR_LINE = /^\n*"?sep=(\\t|[^\n"])"?[,;\t|]* *\n/i;

const isFilled = (cell: string): boolean => cell.trim() !== '';

const isFull = (record: readonly string[]): boolean => record.filter(isFilled).length > 1;

export function isEmpty(record: readonly string[]): boolean {
  return !record.some(isFilled);
}

export function isFence([cell = '']: readonly string[]): boolean {
  return /^(```|~~~)/.test(cell);
}

/** Padding may also lie outside the quotes. */
export function unpadded(cell: string): string {
  const trimmed = cell.trim();
  return cell.startsWith(' ') && /^".*"$/s.test(trimmed)
    ? trimmed.slice(1, -1).replaceAll('""', '"')
    : trimmed;
}

export function nameOf(cell: string): string {
  return unpadded(cell)
    .replace(/^"(.*)"$/, '$1')
    .trim();
}

/** A few words, as a column's name has. */
export function isName(cell: string, mostWords = 6): boolean {
  const name = nameOf(cell);
  return /^[\p{L}_#][^\n!]{0,63}$/u.test(name) && !name.endsWith('.') && name.split(' ').length <= mostWords;
}

function isAllNames(record: readonly string[]): boolean {
  return record.every((cell) => !isFilled(cell) || isName(cell));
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
    const next = records[at + 1] ?? [];
    if (column === 0 && !isFull(record) && isFull(next) && isAllNames(next)) return false;
    if (at === 0) return true;
    const recurs = (other: readonly string[]): boolean =>
      other[column] === record[column] && other.join() !== record.join();
    const isCategory = isFull(record) && records.filter(isFull).some(recurs);
    return !isCategory && isAllNames(record);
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
  if (at < 0 || at > MOST_TITLES) return 0;
  // Rows whose separators are not quoted are wider than their header.
  const above = records[at - 1];
  return above && isFull(above) && isAllNames(above) && !isAllNames(records[at]!) ? at - 1 : at;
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
  const isSpaced = (record: readonly string[]): boolean =>
    dialect.separator !== '\t' && record.slice(1, header.length).some((cell) => cell.startsWith(' '));
  const spaced = rows.length > 0 && shareOf(rows, isSpaced) > 0.5;
  const layout = {
    ...dialect,
    headerAt: all.indexOf(header),
    header: header.map(nameOf),
    named: namedAt >= 0,
    titles: records.slice(0, at),
    rows,
    spaced: spaced || dialect.separator.endsWith(' '),
    padded: spaced && isSpaced(header),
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
  const present = SEPARATORS.filter((mark) => start.includes(mark.endsWith(' ') ? `${mark}"` : mark));
  const layouts = (stated ? [stated] : [...present, NONE]).map((separator) => {
    const quoted = layoutFor(start, { separator, quoted: true }, folded);
    if (!(separator === NONE ? tabs : /[\t|]/.test(separator)) || !start.includes('"')) return quoted;
    const bare = layoutFor(start, { separator, quoted: false }, folded);
    return hasBareQuotes(bare, quoted.fit) ? bare : quoted;
  });
  // A separator that the header lacks separates nothing: a single column keeps its commas.
  const usable = layouts.filter(
    ({ header, separator }) => header.length > 1 || separator === NONE || separator === stated,
  );
  const hasColumns = usable.some(({ header, spaced }) => header.length > 1 && !spaced);
  const rank = ({ named, header, fit, evident }: Layout): number => {
    const agreement = fit + shareOf(header, (name) => name === '' || isName(name));
    if (header.length > 1) return agreement + (named ? 4 : 0) + (evident ? 1 : 0) + 0.4;
    // Any table can be read as one column under its title, so that reading yields to a table with evident columns.
    return named ? agreement + 1.2 : hasColumns || /[,;\t|]/.test(header.join('')) ? 0 : agreement;
  };
  return usable.reduce((best, layout) => (rank(layout) > rank(best) ? layout : best));
}

/** Errs towards prose, which has commas too, and source code, which has semicolons and tabs. */
function isEvidentTable(
  start: string,
  { header, named, titles, rows, spaced }: Omit<Layout, 'evident'>,
): boolean {
  if (SEPARATOR_LINE.test(start)) return true;
  const isMarkdown = titles.some(isFence) || /^[ |:]*-{3,}[ |:-]*$/.test(rows[0]?.join('|') ?? '');
  if (header.length < 2 || rows.length === 0 || titles.length > (named ? MOST_TITLES : 5) || isMarkdown)
    return false;
  const even = shareOf(rows, (row) => row.length === header.length);
  const hasNames = header.every(
    (name) => name === '' || (isName(name, 3) && /^[\p{L}\p{N}_#][\p{L}\p{N}_ .:-]*$/u.test(name)),
  );
  // Under such a header, rows whose commas are not quoted are a table still.
  if (named && hasNames)
    return spaced || titles.length > 0
      ? even >= 0.95
      : shareOf(rows, (row) => row.length >= header.length) >= 0.8;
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
