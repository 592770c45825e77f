// Which column of a row holds its text or its messages.
import { LowbitError } from '../../common/errors.js';
import { excerpt, isRecord } from '../json.js';
import { type Chat, chatOf, spellsMessages } from './chat-row.js';
import {
  type ColumnChoice,
  findColumn,
  foldName,
  invalidData,
  listNames,
  placeOf,
  type Row,
  shown,
} from './row.js';

/** A document's text, or a conversation. */
export type Passage = string | Chat;

const CHAT_COLUMNS = ['messages', 'conversations', 'conversation'];
const EVIDENT_COLUMNS = ['text', ...CHAT_COLUMNS];

export class TextColumn implements ColumnChoice {
  readonly names: readonly string[];
  readonly explicit: boolean;
  /** Whether any row had the column that the user named. */
  applied = false;

  /** If `name` is `shared` with other data, this data may lack it and have an evident column of its own. */
  constructor(
    readonly name?: string,
    readonly shared = false,
  ) {
    this.explicit = name !== undefined;
    this.names = name === undefined ? EVIDENT_COLUMNS : [name, ...EVIDENT_COLUMNS];
  }

  cannotApply(reason: string): LowbitError {
    return new LowbitError(
      'INVALID_ARGUMENT',
      `The column ${JSON.stringify(this.name)} cannot apply: ${reason}.`,
    );
  }

  select(columns: readonly string[], path: string): string[] {
    const chosen = this.#choose(columns, path) ?? (columns.length === 1 ? columns[0] : undefined);
    if (chosen === undefined) throw this.#notEvident(columns, path);
    if (foldName(chosen) === 'text') return [chosen];
    const beside = ['tools', 'system'].flatMap((name) => findColumn(columns, name, path) ?? []);
    return [...new Set([chosen, ...beside])];
  }

  /** Undefined for a row that is empty. */
  passageOf(row: Row): Passage | undefined {
    const { value, format } = row;
    if (!isRecord(value)) {
      if (typeof value !== 'string')
        throw invalidData(
          placeOf(row),
          `expected a string, or an object with a string in "text", found ${excerpt(value)}.`,
        );
      if (this.explicit && !this.shared)
        throw this.cannotApply(`${placeOf(row)} is a string, and has no keys`);
      return value;
    }
    if (!this.explicit && typeof value.text === 'string') return value.text;

    const place = placeOf(row);
    const keys = Object.keys(value);
    // Rows that were written with one schema have null under the keys that they do not use.
    const filled = this.explicit ? keys : keys.filter((key) => value[key] !== null);
    const chosen =
      this.#choose(filled, place) ?? this.#choose(keys, place) ?? (format === 'json' ? undefined : keys[0]);
    if (chosen === undefined) throw this.#notEvident(keys, place, ` The row is ${excerpt(value)}.`);
    const cell = value[chosen];
    const name = foldName(chosen);
    const promisesChat = !this.explicit && CHAT_COLUMNS.includes(name);
    if (cell === null && format === 'parquet') return undefined;
    if (typeof cell === 'string') {
      if (name === 'text' || !(promisesChat || spellsMessages(cell))) return cell;
      if (!/^\s*(\[|$)/.test(cell))
        throw invalidData(
          place,
          `expected a list of messages in "${chosen}", found text. To read that, pass --column ${chosen}.`,
        );
    } else if (!Array.isArray(cell) || !cell.every(isRecord)) {
      throw invalidData(
        place,
        `expected a string or a list of messages in "${chosen}", found ${shown(cell)}.`,
      );
    }
    const beside = (other: string): unknown => value[findColumn(keys, other, place) ?? other];
    return chatOf(row, { messages: cell, tools: beside('tools'), system: beside('system') });
  }

  #choose(columns: readonly string[], place: string): string | undefined {
    if (this.name !== undefined) {
      const named = findColumn(columns, this.name, place);
      this.applied ||= named !== undefined;
      if (named !== undefined) return named;
      if (!this.shared) throw this.cannotApply(`${place} has only ${listNames(columns)}`);
    }
    for (const name of EVIDENT_COLUMNS) {
      const evident = findColumn(columns, name, place);
      if (evident !== undefined) return evident;
    }
    return undefined;
  }

  #notEvident(columns: readonly string[], place: string, more = ''): LowbitError {
    if (this.explicit) return this.cannotApply(`${place} has only ${listNames(columns)}`);
    return invalidData(
      place,
      `expected a column or key "text", "messages" or "conversations", found ${listNames(columns)}. ` +
        `Name the one with the text in --column (the option "column").${more}`,
    );
  }
}
