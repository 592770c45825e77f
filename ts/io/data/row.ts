import { LowbitError } from '../../common/errors.js';
import { excerpt } from '../json.js';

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

/** The column that is spelt exactly so, or else the only one that differs in case or padding. */
export function findColumn(columns: readonly string[], name: string, place: string): string | undefined {
  const exact = columns.filter((column) => column === name);
  const folded = foldName(name);
  const found = exact.length > 0 ? exact : columns.filter((column) => foldName(column) === folded);
  if (found.length > 1) throw invalidData(place, `expected one column "${name}", found ${listNames(found)}.`);
  return found[0];
}

/** For a message. Parquet has 64-bit integers, which JSON lacks. */
export function shown(value: unknown): string {
  return excerpt(
    JSON.parse(JSON.stringify(value ?? null, (_, item) => (typeof item === 'bigint' ? Number(item) : item))),
  );
}
