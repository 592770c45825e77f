// Multiple-choice questions: rows of `context`, `choices` and `label`.
import { invalidArgument } from '../../common/arguments.js';
import { sumOf } from '../../common/numbers.js';
import { isRecord } from '../json.js';
import { parsedCell } from './json-rows.js';
import { DATA_LIMITS, pastLimit } from './limits.js';
import { namedRowsOf, requiredColumns } from './named-rows.js';
import { invalidData, listNames, shown } from './row.js';

export interface Question {
  context: string;
  choices: readonly string[];
  /** The right choice: its index from 0, its letter from A, or its text. */
  label: number | string;
}

/** The path of a file or a folder of rows, or the rows themselves. */
export type QuestionSource = string | readonly Question[];

export interface CheckedQuestion extends Question {
  label: number;
  /** The file and row, for messages. */
  place: string;
}

const KEYS = ['context', 'choices', 'label'];

const COLUMNS = requiredColumns(KEYS);

function choicesOf(cell: unknown, place: string): string[] {
  const choices = typeof cell === 'string' && /^\s*\[/.test(cell) ? parsedCell(cell, place) : cell;
  if (Array.isArray(choices) && choices.length > DATA_LIMITS.choices)
    throw pastLimit(place, DATA_LIMITS.choices, 'choices');
  if (Array.isArray(choices) && choices.length > 1 && choices.every((choice) => typeof choice === 'string'))
    return choices;
  throw invalidData(place, `expected a list of two or more strings in "choices", found ${shown(choices)}.`);
}

/** A string may be an index, a letter or a choice, and must not be two of them that differ. */
function labelOf(cell: unknown, choices: readonly string[], place: string): number {
  const readings = typeof cell === 'number' || typeof cell === 'bigint' ? [Number(cell)] : [];
  if (typeof cell === 'string') {
    const bare = cell.trim();
    readings.push(choices.indexOf(cell));
    if (/^\d+(\.0*)?$/.test(bare)) readings.push(Number(bare));
    if (/^[a-z]$/i.test(bare)) readings.push(parseInt(bare, 36) - 10);
  }
  const [label, other] = new Set(readings.filter((index) => choices[index] !== undefined));
  if (other !== undefined)
    throw invalidData(
      place,
      `the label ${shown(cell)} may mean choice ${label} or choice ${other}. Give its index as a number, in JSON or Parquet.`,
    );
  if (label !== undefined) return label;
  throw invalidData(
    place,
    `expected a label from 0 to ${choices.length - 1}, or a choice's letter or text, found ${shown(cell)}.`,
  );
}

function questionOf(row: unknown, place: string): CheckedQuestion {
  if (!isRecord(row))
    throw invalidData(place, `expected an object with ${listNames(KEYS)}, found ${shown(row)}.`);
  const [context, cell, label] = COLUMNS.select(Object.keys(row), place).map((key) => row[key]);
  if (typeof context !== 'string')
    throw invalidData(place, `expected a string in "context", found ${shown(context)}.`);
  const choices = choicesOf(cell, place);
  return { context, choices, label: labelOf(label, choices, place), place };
}

/** The first `most`, and at least one. */
export async function readQuestions(
  source: QuestionSource,
  most: number,
  signal?: AbortSignal,
): Promise<CheckedQuestion[]> {
  if (!Array.isArray(source) && (typeof source !== 'string' || source === ''))
    throw invalidArgument('choices', 'the path of a file or a folder, or a list of questions', source);
  const name = typeof source === 'string' ? source : 'choices';
  const remedy = 'Pass --limit (the option "limit") to score its start.';
  const questions: CheckedQuestion[] = [];
  let [characters, choices] = [0, 0];
  for await (const [row, place] of namedRowsOf('choices', source, COLUMNS, signal)) {
    const question = questionOf(row, place);
    characters += question.context.length + sumOf(question.choices, ({ length }) => length);
    choices += question.choices.length;
    if (characters > DATA_LIMITS.evaluatedCharacters)
      throw pastLimit(name, DATA_LIMITS.evaluatedCharacters, 'characters in one evaluation', remedy);
    if (choices > DATA_LIMITS.evaluatedChoices)
      throw pastLimit(name, DATA_LIMITS.evaluatedChoices, 'choices in one evaluation', remedy);
    if (questions.push(question) === most) break;
  }
  if (questions.length === 0) throw invalidData(name, 'expected questions, found none.');
  return questions;
}
