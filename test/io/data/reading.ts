import { execFileSync } from 'node:child_process';
import { createWriteStream } from 'node:fs';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { loadStart, textColumn } from '../../../ts/io/text-source.js';
import { tempFolder } from '../../support/temp.js';

export const MIB = 1 << 20;

export function jsonLinesOf(rows: unknown[]) {
  return rows.map((row) => `${JSON.stringify(row)}\n`).join('');
}

/** As Python's csv module writes it. */
export function tableOf(records: string[][], separator = ',', quoteAll = false) {
  const cellOf = (cell: string) =>
    quoteAll || cell.includes(separator) || /["\n]/.test(cell) ? `"${cell.replaceAll('"', '""')}"` : cell;
  return records.map((record) => `${record.map(cellOf).join(separator)}\n`).join('');
}

/** Texts, and the conversations of chats. */
export async function passagesIn(path: string, column?: string) {
  const { passages } = await loadStart('text', path, 0, { column: textColumn(column) });
  return passages.map((passage) => (typeof passage === 'string' ? passage : passage.conversation));
}

export function newPipe() {
  const path = join(tempFolder(), 'pipe');
  execFileSync('mkfifo', [path]);
  return path;
}

/** A named pipe that is fed these chunks, until its reader leaves. */
export function pipeOf(chunks: Iterable<string | Buffer> | AsyncIterable<string | Buffer>) {
  const path = newPipe();
  pipeline(chunks, createWriteStream(path)).catch((error) => {
    if (error.code !== 'EPIPE') throw error;
  });
  return path;
}

export function* endless(start: string, repeated: string) {
  yield start;
  const chunk = Buffer.from(repeated.repeat(MIB / repeated.length));
  for (;;) yield chunk;
}
