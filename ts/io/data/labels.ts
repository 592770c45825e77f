// Texts with their classes: rows of `text` and `label`, and perhaps `text_pair`.
import { invalidArgument } from '../../common/arguments.js';
import { LIMITS } from '../../common/limits.js';
import { isRecord } from '../json.js';
import { DATA_LIMITS, pastLimit } from './limits.js';
import { namedRowsOf, requiredColumns } from './named-rows.js';
import { type ColumnChoice, findColumn, foldName, invalidData, listNames, shown } from './row.js';

export interface LabelledText {
  text: string;
  /** The second text, for a model that reads two. */
  text_pair?: string;
  /** The class: its index from 0, or its name. */
  label: number | string;
}

/** The path of a file or a folder of rows, or the rows themselves. */
export type LabelSource = string | readonly LabelledText[];

export interface CheckedText {
  input: string | readonly [string, string];
  label: number;
}

/** Finds a class by its name, or else by its index. */
export class LabelNames {
  readonly #indices = new Map<string, number | undefined>();

  constructor(private readonly labels: readonly string[]) {
    // ImageNet's labels list several names. One that two classes share stands for neither.
    labels.forEach((label, index) => {
      for (const name of new Set(label.split(', ').map(LabelNames.#folded)))
        this.#indices.set(name, this.#indices.has(name) ? undefined : index);
    });
    const whole = labels.map(LabelNames.#folded);
    const counts = new Map<string, number>();
    for (const name of whole) counts.set(name, (counts.get(name) ?? 0) + 1);
    whole.forEach((name, index) => this.#indices.set(name, counts.get(name) === 1 ? index : undefined));
  }

  static #folded(name: string): string {
    return foldName(name).replaceAll('_', ' ');
  }

  find(given: unknown): number | undefined {
    const text = typeof given === 'boolean' ? String(given) : given;
    const named = typeof text === 'string' ? this.#indices.get(LabelNames.#folded(text)) : undefined;
    const isIndex = typeof given !== 'object' && /^\s*(\d+(\.0*)?|true|false)\s*$/.test(String(given));
    return named ?? (isIndex && Number(given) < this.labels.length ? Number(given) : undefined);
  }
}

const KEYS = ['text', 'label'];
const REQUIRED = requiredColumns(KEYS);

const COLUMNS: ColumnChoice = {
  ...REQUIRED,
  select: (columns, place) =>
    REQUIRED.select(columns, place).concat(findColumn(columns, 'text_pair', place) ?? []),
};

/** The first `most`, and at least one. */
export async function readLabelledTexts(
  source: LabelSource,
  labels: readonly string[],
  most: number,
  signal?: AbortSignal,
): Promise<CheckedText[]> {
  if (!Array.isArray(source) && (typeof source !== 'string' || source === ''))
    throw invalidArgument('labels', 'the path of a file or a folder, or a list of labelled texts', source);
  const name = typeof source === 'string' ? source : 'labels';
  const remedy = 'Pass --limit (the option "limit") to score its start.';
  const names = new LabelNames(labels);
  const texts: CheckedText[] = [];
  let characters = 0;
  for await (const [row, place] of namedRowsOf('labels', source, COLUMNS, signal)) {
    if (!isRecord(row))
      throw invalidData(place, `expected an object with ${listNames(KEYS)}, found ${shown(row)}.`);
    const [text, cell, pair] = COLUMNS.select(Object.keys(row), place).map((key) => row[key]);
    if (typeof text !== 'string' || typeof (pair ?? '') !== 'string')
      throw invalidData(
        place,
        `expected strings as texts, found ${shown(typeof text === 'string' ? pair : text)}.`,
      );
    const label = names.find(cell);
    if (label === undefined)
      throw invalidData(
        place,
        `expected a label from 0 to ${labels.length - 1}, or one of ${listNames(labels)}, found ${shown(cell)}.`,
      );
    characters += text.length + String(pair ?? '').length;
    if (characters > DATA_LIMITS.evaluatedCharacters)
      throw pastLimit(name, DATA_LIMITS.evaluatedCharacters, 'characters in one evaluation', remedy);
    if (texts.length === LIMITS.listedTexts)
      throw pastLimit(name, LIMITS.listedTexts, 'texts in one evaluation', remedy);
    if (texts.push({ input: pair ? [text, pair as string] : text, label }) === most) break;
  }
  if (texts.length === 0) throw invalidData(name, 'expected labelled texts, found none.');
  return texts;
}
