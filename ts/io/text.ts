// The documents of a file or a folder, one after another.
import { setImmediate } from 'node:timers/promises';
import { LIMITS } from '../common/limits.js';
import { readDataFile } from './data/file.js';
import { dataFilesOf } from './data/folder.js';
import { DATA_LIMITS, pastLimit } from './data/limits.js';
import { invalidData, type Row } from './data/row.js';
import { isNamedAsRows } from './data/sniff.js';
import { type Passage, TextColumn } from './data/text-column.js';

/** Rows of text, and files, have two newlines between them. A conversation has only what its template writes. */
export async function* readPassages(
  path: string,
  column: TextColumn,
  signal?: AbortSignal,
): AsyncGenerator<Passage[]> {
  const files = await dataFilesOf(path, signal);
  if (files.length === 0) throw invalidData(path, 'expected data files, found a folder without any.');
  const refusesPlainText =
    column.explicit && !column.shared && !(files.length > 1 && files.some(isNamedAsRows));
  let [followsText, foundAny] = [false, false];
  for (const file of files) {
    let inPlainText = false;
    for await (const read of readDataFile(file, column, signal)) {
      const batch: Passage[] = [];
      const add = (passage: Passage | undefined): void => {
        if (passage === undefined) return;
        const isText = typeof passage === 'string';
        if (isText && followsText && !inPlainText) batch.push('\n\n');
        batch.push(passage);
        followsText = isText;
        foundAny ||= !isText || passage.trim() !== '';
      };
      if (typeof read !== 'string') {
        for (const row of read) add(column.passageOf(row));
      } else if (read !== '') {
        if (refusesPlainText) throw column.cannotApply(`${file} is plain text, and has no columns`);
        add(read);
        inPlainText = true;
      }
      yield batch;
      // What was read ahead, or decoded from one page, comes without any wait for the disk.
      await setImmediate();
      signal?.throwIfAborted();
    }
  }
  if (!foundAny) throw invalidData(path, 'expected text, found none.');
}

/** All of it as one string, for tools that take nothing else. */
export async function readText(path: string, column?: string): Promise<string> {
  let text = '';
  for await (const batch of readPassages(path, new TextColumn(column))) {
    for (const passage of batch) {
      if (typeof passage !== 'string') throw invalidData(passage.place, 'expected text, found messages.');
      text += passage;
      if (text.length > DATA_LIMITS.sampleCharacters)
        throw pastLimit(path, DATA_LIMITS.sampleCharacters, 'characters');
    }
  }
  return text;
}

/** A text for each row of a table, or for each line of plain text that is not blank. */
export async function readTexts(path: string, column: TextColumn, signal?: AbortSignal): Promise<string[]> {
  const texts: string[] = [];
  let characters = 0;
  const count = (text: string): string => {
    if ((characters += text.length) <= DATA_LIMITS.sampleCharacters) return text;
    throw pastLimit(path, DATA_LIMITS.sampleCharacters, 'characters');
  };
  const textIn = (row: Row): string => {
    const passage = column.passageOf(row) ?? '';
    if (typeof passage === 'string') return count(passage);
    throw invalidData(passage.place, 'expected text, found messages.');
  };
  const add = (text: string): void => {
    if (texts.push(text) > LIMITS.listedTexts) throw pastLimit(path, LIMITS.listedTexts, 'texts');
  };
  for (const file of await dataFilesOf(path, signal)) {
    let plain = '';
    for await (const read of readDataFile(file, column, signal)) {
      if (typeof read === 'string') plain += count(read);
      else for (const row of read) add(textIn(row));
      signal?.throwIfAborted();
    }
    if (plain !== '' && column.explicit)
      throw column.cannotApply(`${file} is plain text, and has no columns`);
    for (const [line] of plain.matchAll(/[^\r\n]+/g)) if (line.trim() !== '') add(line);
  }
  if (texts.length === 0) throw invalidData(path, 'expected text, found none.');
  return texts;
}
