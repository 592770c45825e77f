import { LowbitError } from '../../common/errors.js';

export interface Row {
  /** Any JSON value. A table's row is an object of the columns that were selected. */
  value: unknown;
  format: 'json' | 'csv' | 'parquet';
  path: string;
  unit: 'line' | 'row';
  number: number;
}

/** Which of a table's columns a reader's caller needs. */
export interface ColumnChoice {
  /** A line that has one of these is a header, and not a title above it. */
  names: readonly string[];
  /** Whether the user named a column, and so said that the file has some. */
  explicit: boolean;
  /** Throws if `columns` lacks what is needed. */
  select(columns: readonly string[], path: string): string[];
}

export function placeOf({ path, unit, number }: Pick<Row, 'path' | 'unit' | 'number'>): string {
  return `${path}, ${unit} ${number}`;
}

export function invalidData(place: string, problem: string, options?: ErrorOptions): LowbitError {
  return new LowbitError('INVALID_TEXT', `${place}: ${problem}`, options);
}

/** Names that differ only in case and padding are one name. */
export function foldName(name: string): string {
  return name.trim().normalize().toLowerCase();
}

const LISTED_NAMES = 40;

export function listNames(names: readonly string[]): string {
  const listed = names.slice(0, LISTED_NAMES).map((name) => JSON.stringify(name.slice(0, 60)));
  if (names.length > LISTED_NAMES) listed.push(`and ${names.length - LISTED_NAMES} more`);
  return listed.join(', ') || 'none';
}
