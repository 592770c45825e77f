import { extname } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { LowbitError } from '../common/errors.js';
import { decodeText } from './encoding.js';
import { MIB, readLimited } from './files.js';
import { excerpt, isRecord, parseJson } from './json.js';

export const MAX_TEXT_BYTES = 32 * MIB;

const CHARACTERS_PER_TURN = 1 << 18;

/** Reads calibration or evaluation text: plain, JSON Lines or a JSON array. Rows are joined by two newlines. */
export async function readText(path: string): Promise<string> {
  const decoded = decodeText(await readLimited(path, MAX_TEXT_BYTES), path, 'INVALID_TEXT');
  // A lone carriage return ends a line only in a file that has no other line end.
  const content = decoded.includes('\n') ? decoded.replaceAll('\r\n', '\n') : decoded.replaceAll('\r', '\n');
  const rows = await rowsOf(content, path);
  const text = rows ? rows.join('\n\n') : content;
  if (text.trim() === '') throw new LowbitError('INVALID_TEXT', `${path}: expected text, found none.`);
  return text;
}

/** Undefined for plain text. */
async function rowsOf(content: string, path: string): Promise<string[] | undefined> {
  const extension = extname(path).toLowerCase();
  const namedJson = ['.jsonl', '.ndjson', '.json'].includes(extension);
  if (!namedJson && !looksLikeJsonLines(content, extension)) return undefined;
  const array = arrayIn(content, path, extension);
  if (array) return array.map((row, index) => textOf(row, `${path}, row ${index + 1}`));
  const rows: string[] = [];
  let sinceTurn = 0;
  for (const [number, line] of filledLines(content)) {
    const source = `${path}, line ${number}`;
    rows.push(textOf(parseJson(line, source, 'INVALID_TEXT'), source));
    sinceTurn += line.length;
    if (sinceTurn < CHARACTERS_PER_TURN) continue;
    sinceTurn = 0;
    await setImmediate();
  }
  return rows;
}

/** Exports also put one array into a file that is named as JSON Lines. If that fails, its lines name the fault. */
function arrayIn(content: string, path: string, extension: string): unknown[] | undefined {
  if (!/^\s*\[/.test(content)) return undefined;
  try {
    return parseJson(content, path, 'INVALID_TEXT') as unknown[];
  } catch (error) {
    if (extension === '.json') throw error;
    return undefined;
  }
}

/** Prose may open with a quotation, so strings count as rows only if every line is one, and never in a .txt file. */
function looksLikeJsonLines(content: string, extension: string): boolean {
  let first = true;
  for (const [, line] of filledLines(content)) {
    const row = parsedOrUndefined(line);
    if (isRecord(row)) return first;
    if (typeof row !== 'string' || extension === '.txt') return false;
    first = false;
  }
  return true;
}

function parsedOrUndefined(line: string): unknown {
  try {
    return parseJson(line, 'A line', 'INVALID_TEXT');
  } catch (error) {
    // A row that is nested too deeply is still a row, and is refused with its line's number.
    return (error as LowbitError).code === 'LIMIT_EXCEEDED' && /^\{\s*"/.test(line) ? {} : undefined;
  }
}

/** Lines that are not blank, with their numbers. Trimming also drops the byte-order marks of joined files. */
function* filledLines(content: string): Generator<[number, string]> {
  for (let number = 1, start = 0; start < content.length; number++) {
    const newline = content.indexOf('\n', start);
    const end = newline < 0 ? content.length : newline;
    const line = content.slice(start, end).trim();
    if (line !== '') yield [number, line];
    start = end + 1;
  }
}

function textOf(row: unknown, source: string): string {
  const text = isRecord(row) ? row.text : row;
  if (typeof text === 'string') return text;
  throw new LowbitError(
    'INVALID_TEXT',
    `${source}: expected a string, or an object with a string in "text", found ${excerpt(row)}.`,
  );
}
