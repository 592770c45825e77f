// Rows of a CSV or TSV file.
import { findLayout, isEmpty, isFence, isName, type Layout, nameOf, unpadded } from './csv-layout.js';
import { recordsOf } from './csv-records.js';
import type { Lookahead } from './lookahead.js';
import { type ColumnChoice, invalidData, listNames, placeOf, type Row } from './row.js';

const START_CHARACTERS = 1 << 17;

export interface Table {
  layout: Layout;
  rows(): AsyncGenerator<Row[]>;
}

async function* withLineFeeds(chunks: AsyncIterable<string>): AsyncGenerator<string> {
  for await (const chunk of chunks) yield chunk.replaceAll('\r', '\n');
}

async function* rowsOf(
  chunks: AsyncIterable<string>,
  layout: Layout,
  path: string,
  choice: ColumnChoice,
): AsyncGenerator<Row[]> {
  const { header, headerAt, named, padded, titles } = layout;
  if (headerAt < 0) {
    for await (const chunk of chunks)
      if (/[^\s,;|"]/.test(chunk))
        throw invalidData(path, 'expected a header in the first lines, found none.');
    return;
  }
  if (titles.some(isFence))
    throw invalidData(path, 'expected a table, found a Markdown code fence around it.');
  if (!named && header.length === 1 && !isName(header[0]!, 1))
    throw invalidData(
      path,
      `expected a header, found ${listNames(header)}. Add one above the rows, such as "text".`,
    );
  const selected = choice.select(header, path).map((name) => [name, header.indexOf(name)] as const);
  // Writers may drop a row's last empty cells, but a lone cell is a footer, or a line that belongs to the row above.
  const fewest = Math.max(
    Math.min(2, header.filter(Boolean).length),
    ...selected.map(([, column]) => column + 1),
  );
  // Joined files and printed pages repeat their header.
  const isHeader = (record: readonly string[]): boolean =>
    header.length > 1 && header.every((name, column) => nameOf(record[column] ?? '') === name);
  let number = 0;
  for await (const records of recordsOf(chunks, layout, path)) {
    const rows: Row[] = [];
    for (const record of records) {
      if (number++ <= headerAt || isEmpty(record) || isHeader(record)) continue;
      if (record.length < fewest || (record.length > header.length && !isEmpty(record.slice(header.length))))
        throw invalidData(
          placeOf({ path, unit: 'row', number }),
          `expected the ${header.length} cells of ${listNames(header)}, found ${record.length}. ` +
            'A cell that holds the separator or a line end needs quotes.',
        );
      const cells = padded ? record.map(unpadded) : record;
      const value = Object.fromEntries(selected.map(([name, column]) => [name, cells[column]]));
      rows.push({ value, format: 'csv', path, unit: 'row', number });
    }
    yield rows;
  }
}

/** Reads only the start. `tabs` says that the file's name promises them. */
export async function openTable(
  text: Lookahead<string>,
  path: string,
  choice: ColumnChoice,
  tabs: boolean,
): Promise<Table> {
  const found = (await text.start(START_CHARACTERS)).join('');
  // Excel for the Mac has ended rows with a carriage return, and the lines in a cell with a line feed.
  const hasReturns = /^[^\n]*\r/.test(found);
  const whole = found.length < START_CHARACTERS ? `${found}\n` : found.slice(0, START_CHARACTERS);
  const start = hasReturns ? whole.replaceAll('\r', '\n') : whole;
  const layout = findLayout(start, choice.names, tabs);
  return {
    layout,
    rows: () => rowsOf(hasReturns ? withLineFeeds(text.read()) : text.read(), layout, path, choice),
  };
}
