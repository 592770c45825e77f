// The rows of a task, whose columns have fixed names.
import { readDataFile } from './file.js';
import { dataFilesOf } from './folder.js';
import { type ColumnChoice, findColumn, invalidData, listNames, placeOf } from './row.js';

export function requiredColumns(names: readonly string[]): ColumnChoice {
  return {
    names,
    explicit: true,
    select: (columns, place) =>
      names.map((name) => {
        const found = findColumn(columns, name, place);
        if (found !== undefined) return found;
        throw invalidData(
          place,
          `expected the columns or keys ${listNames(names)}, found ${listNames(columns)}.`,
        );
      }),
  };
}

/** Each with its place, for messages. `source` is a path, or the rows that `option` was given. */
export async function* namedRowsOf(
  option: string,
  source: string | readonly unknown[],
  columns: ColumnChoice,
  signal?: AbortSignal,
): AsyncGenerator<[row: unknown, place: string]> {
  if (typeof source !== 'string') {
    for (const [index, row] of source.entries()) yield [row, `${option}[${index}]`];
    return;
  }
  for (const path of await dataFilesOf(source, signal)) {
    for await (const rows of readDataFile(path, columns, signal)) {
      if (typeof rows !== 'string') for (const row of rows) yield [row.value, placeOf(row)];
      else if (rows.trim() !== '')
        throw invalidData(path, `expected rows of ${listNames(columns.names)}, found plain text.`);
    }
  }
}
