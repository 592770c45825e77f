import { randomUUID } from 'node:crypto';
import { LowbitError, messageOf, type ErrorCode } from '../common/errors.js';
import { decodeText } from './encoding.js';
import { MIB, readLimited, refuseLfsPointer } from './files.js';

export const MAX_JSON_BYTES = 16 * MIB;
/** Of a config or an index, which list every layer of every expert. */
export const MAX_LISTING_BYTES = 96 * MIB;
export const MAX_JSON_DEPTH = 64;

/** Python writes infinity as a bare word. This is valid JSON, and both languages read it as infinity. */
const INFINITY = '1e999';

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** A value as a message quotes it. */
export function excerpt(value: unknown): string {
  const text = JSON.stringify(value) ?? 'nothing';
  return text.length > 80 ? `${text.slice(0, 80)}...` : text;
}

const MOST_NAMED = 12;

/** Names as a message lists them. */
export function listed(names: readonly string[]): string {
  const more = names.length > MOST_NAMED ? ` and ${names.length - MOST_NAMED} more` : '';
  return names.slice(0, MOST_NAMED).map(excerpt).join(', ') + more;
}

/** Parses JSON of bounded nesting. `source` names the text in messages. */
export function parseJson(text: string, source: string, code: ErrorCode): unknown {
  const lineAt = (index: number): number => text.slice(0, index).split('\n').length;
  let standard = '';
  let copied = 0;
  let depth = 0;
  for (let i = 0; i < text.length; i++) {
    const character = text[i];
    if (character === '"') {
      for (i++; i < text.length && text[i] !== '"'; i++) if (text[i] === '\\') i++;
    } else if (character === '{' || character === '[') {
      if (++depth > MAX_JSON_DEPTH) {
        throw new LowbitError(
          'LIMIT_EXCEEDED',
          `${source} is nested more than ${MAX_JSON_DEPTH} levels deep.`,
        );
      }
    } else if (character === '}' || character === ']') {
      depth--;
    } else if (character === 'I' && text.startsWith('Infinity', i)) {
      // The padding keeps the positions in JSON.parse's messages true.
      standard += text.slice(copied, i) + INFINITY.padEnd('Infinity'.length);
      copied = i + 'Infinity'.length;
    } else if (character === 'N' && text.startsWith('NaN', i)) {
      throw new LowbitError(code, `${source}: expected a number or null, found NaN on line ${lineAt(i)}.`);
    }
  }
  try {
    return JSON.parse(standard + text.slice(copied));
  } catch (error) {
    const position = /at position (\d+)$/.exec(messageOf(error))?.[1];
    const line = position !== undefined && text.includes('\n') ? ` (line ${lineAt(Number(position))})` : '';
    const reason = text.trim() === '' ? 'it is empty' : messageOf(error) + line;
    throw new LowbitError(code, `${source} is not valid JSON: ${reason}.`, { cause: error });
  }
}

/** Reads a JSON file. Bad content fails with `code`, a missing file with NOT_FOUND. */
export async function readJson(path: string, code: ErrorCode, limit = MAX_JSON_BYTES): Promise<unknown> {
  const text = decodeText(await readLimited(path, limit), path, code);
  refuseLfsPointer(path, text);
  return parseJson(text, path, code);
}

/** Reads one of a checkpoint's JSON files, each of which holds an object. */
export async function readJsonObject(path: string, limit?: number): Promise<Record<string, unknown>> {
  const value = await readJson(path, 'INVALID_CHECKPOINT', limit);
  if (isRecord(value)) return value;
  throw new LowbitError('INVALID_CHECKPOINT', `${path}: expected a JSON object, found ${excerpt(value)}.`);
}

/** Indented JSON that keeps infinities, which JSON.stringify turns into null. */
export function formatJson(value: unknown): string {
  const mark = randomUUID();
  const marked = (_key: string, item: unknown): unknown =>
    item === Infinity ? mark : item === -Infinity ? `-${mark}` : item;
  return `${JSON.stringify(value, marked, 2).replaceAll(new RegExp(`"(-?)${mark}"`, 'g'), `$1${INFINITY}`)}\n`;
}
