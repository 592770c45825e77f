// What kind of text a file holds, by its name and its start.
import { basename, extname } from 'node:path';
import { LowbitError } from '../../common/errors.js';
import { isRecord } from '../json.js';
import { filledLines, jsonValues, parseRow } from './json-rows.js';
import { DATA_LIMITS } from './limits.js';
import type { Lookahead } from './lookahead.js';
import { foldName } from './row.js';

const NAMED_FORMATS = new Map<string, NamedFormat>([
  ['.json', 'json'],
  ['.jsonl', 'json'],
  ['.ndjson', 'json'],
  ['.csv', 'csv'],
  ['.psv', 'csv'],
  ['.tsv', 'tsv'],
  ['.tab', 'tsv'],
  ['.parquet', 'parquet'],
  ['.pq', 'parquet'],
  ['.txt', 'text'],
  ['.md', 'markdown'],
  ['.markdown', 'markdown'],
]);

export type NamedFormat = 'json' | 'csv' | 'tsv' | 'parquet' | 'text' | 'markdown';

export function namedFormatOf(path: string): NamedFormat | undefined {
  return NAMED_FORMATS.get(extname(foldName(basename(path)).replace(/\s*\.gz(ip)?$/, '')));
}

export function isNamedAsRows(path: string): boolean {
  return ![undefined, 'text', 'markdown'].includes(namedFormatOf(path));
}

const OPENING_CHARACTERS = 4096;

/** The first characters that are not blank. */
export async function openingOf(text: Lookahead<string>): Promise<string> {
  let opening = '';
  for await (const chunk of text.peek()) {
    opening = (opening + chunk).trimStart();
    if (opening.length >= OPENING_CHARACTERS || text.length > DATA_LIMITS.wholeCharacters) break;
  }
  return opening.slice(0, OPENING_CHARACTERS);
}

function parsedOrUndefined(line: string): unknown {
  if (!/^("|\{\s*["}])/.test(line)) return undefined;
  try {
    return parseRow(line, 'A line');
  } catch (error) {
    // A row that passes a limit is still a row, and is refused with its line's number.
    return (error as LowbitError).code === 'LIMIT_EXCEEDED' && line.startsWith('{') ? {} : undefined;
  }
}

/** Prose may open with a quotation, so strings count as rows only if every line is one. */
async function holdsJsonLines(text: Lookahead<string>, path: string): Promise<boolean> {
  let first = true;
  for await (const lines of filledLines(text.peek(), path)) {
    for (const line of lines) {
      const row = parsedOrUndefined(line.text);
      if (isRecord(row)) return first;
      if (typeof row !== 'string') return false;
      first = false;
    }
    if (!first && text.length > DATA_LIMITS.wholeCharacters) break;
  }
  return true;
}

const ARRAY_CHARACTERS = 1 << 20;

async function holdsJsonArray(text: Lookahead<string>, path: string): Promise<boolean> {
  try {
    for await (const rows of jsonValues(text.peek(), path, { inArray: true })) {
      if (!rows.every(({ value }) => isRecord(value) || typeof value === 'string')) return false;
      if (text.length > ARRAY_CHARACTERS) break;
    }
    return true;
  } catch (error) {
    const unparsed = error instanceof LowbitError && error.message.startsWith(`${path}, `);
    if (unparsed) return false;
    throw error;
  }
}

/** Undefined for any other text. Quoted lines alone are prose in a .txt file, and cells in a table. */
export async function jsonKindOf(
  text: Lookahead<string>,
  opening: string,
  path: string,
  { strings }: { strings: boolean },
): Promise<'lines' | 'array' | 'objects' | undefined> {
  if (namedFormatOf(path) === 'json')
    return opening.startsWith('[') ? 'array' : /^\{[ \t]*\n/.test(opening) ? 'objects' : 'lines';
  if (/^\{\s*["}]/.test(opening) || (strings && opening.startsWith('"')))
    return (await holdsJsonLines(text, path)) ? 'lines' : undefined;
  if (/^\[\s*\{\s*"/.test(opening) || (strings && /^\[\s*"/.test(opening)))
    return (await holdsJsonArray(text, path)) ? 'array' : undefined;
  return undefined;
}
