// Rows of JSON Lines, of one JSON array, or of indented objects one after another.
import { countLineEnds } from '../encoding.js';
import { MAX_JSON_DEPTH, parseJson } from '../json.js';
import { DATA_LIMITS, pastLimit } from './limits.js';
import { invalidData, placeOf, type Row } from './row.js';

const { rowCharacters, rowValues } = DATA_LIMITS;

function hasTooManyValues(text: string): boolean {
  if (text.length <= rowValues) return false;
  for (let at = 0, values = 0; at < text.length; at++) {
    const character = text[at];
    if (character === '"') {
      for (at++; at < text.length && text[at] !== '"'; at++) if (text[at] === '\\') at++;
    } else if ((character === ',' || character === '[' || character === '{') && ++values > rowValues) {
      return true;
    }
  }
  return false;
}

export function parseRow(text: string, place: string): unknown {
  if (hasTooManyValues(text)) throw pastLimit(place, rowValues, 'values in a row');
  return parseJson(text, place, 'INVALID_TEXT');
}

function rowOf(text: string, path: string, unit: Row['unit'], number: number): Row {
  return { value: parseRow(text, placeOf({ path, unit, number })), format: 'json', path, unit, number };
}

/** The lines that each chunk ends, without the blank ones. Trimming also drops the byte-order marks of joined files. */
export async function* filledLines(
  chunks: AsyncIterable<string>,
  path: string,
): AsyncGenerator<{ text: string; number: number }[]> {
  let open = '';
  let number = 1;
  for await (const chunk of chunks) {
    const lines = [];
    for (const [index, piece] of chunk.split('\n').entries()) {
      if (index > 0) {
        const text = open.trim();
        if (text !== '') lines.push({ text, number });
        open = '';
        number++;
      }
      open += piece;
      if (open.length > rowCharacters)
        throw pastLimit(`${path}, line ${number}`, rowCharacters, 'characters in a row');
    }
    yield lines;
  }
  if (open.trim() !== '') yield [{ text: open.trim(), number }];
}

export async function* jsonLines(chunks: AsyncIterable<string>, path: string): AsyncGenerator<Row[]> {
  for await (const lines of filledLines(chunks, path))
    yield lines.map(({ text, number }) => rowOf(text, path, 'line', number));
}

/** Finds where each row ends by its brackets, and leaves the rest of the grammar to the parser. */
class RowSplitter {
  #depth = 0;
  #inString = false;
  #escaped = false;
  #open = '';
  #rows = 0;
  #line = 1;
  #arrayEndLine: number | undefined;

  constructor(
    private readonly path: string,
    private readonly inArray: boolean,
  ) {}

  push(chunk: string): Row[] {
    const rows: Row[] = [];
    let start = 0;
    const take = (end: number): string => {
      const text = this.#open + chunk.slice(start, end);
      [this.#open, start] = ['', end];
      this.#checkLength(text);
      return text.trim();
    };
    const add = (text: string): number => rows.push(rowOf(text, this.path, 'row', ++this.#rows));
    for (let at = 0; at < chunk.length && this.#arrayEndLine === undefined; at++) {
      const character = chunk[at];
      if (this.#inString) {
        if (character === '"' && !this.#escaped) this.#inString = false;
        this.#escaped = character === '\\' && !this.#escaped;
      } else if (character === '"') {
        this.#inString = true;
      } else if (character === '[' || character === '{') {
        if (++this.#depth > MAX_JSON_DEPTH)
          throw pastLimit(this.#place(), MAX_JSON_DEPTH, 'levels of nesting');
        if (this.inArray && this.#depth === 1) start = at + 1;
      } else if (character === ',' && this.inArray && this.#depth === 1) {
        add(take(at));
        start++;
      } else if ((character === ']' || character === '}') && --this.#depth <= 0) {
        const endsArray = this.inArray && character === ']';
        const text = take(endsArray ? at : at + 1);
        if (text !== '' || this.#rows > 0) add(text);
        if (endsArray) this.#arrayEndLine = this.#line + countLineEnds(chunk.slice(0, ++start));
      }
    }
    this.#line += countLineEnds(chunk);
    const rest = chunk.slice(start);
    if (this.#arrayEndLine === undefined) this.#checkLength((this.#open += rest));
    else if (rest.trim() !== '')
      throw invalidData(
        `${this.path}, line ${this.#arrayEndLine}`,
        'expected one array of rows, or a string or an object on each line, found more after an array.',
      );
    return rows;
  }

  end(): void {
    if (this.#depth > 0 || this.#open.trim() !== '')
      throw invalidData(
        this.#place(),
        `expected the rest of the JSON, found the file's end on line ${this.#line}.`,
      );
  }

  #checkLength(text: string): void {
    if (text.length > rowCharacters) throw pastLimit(this.#place(), rowCharacters, 'characters in a row');
  }

  #place(): string {
    return `${this.path}, row ${this.#rows + 1}`;
  }
}

/** The elements of one array, or else objects that follow each other. */
export async function* jsonValues(
  chunks: AsyncIterable<string>,
  path: string,
  { inArray }: { inArray: boolean },
): AsyncGenerator<Row[]> {
  const splitter = new RowSplitter(path, inArray);
  for await (const chunk of chunks) yield splitter.push(chunk);
  splitter.end();
}

/** Tables, and many data sets, hold a list as its JSON. */
export function parsedCell(value: unknown, place: string): unknown {
  if (typeof value !== 'string') return value;
  if (/^\s*\[\s*(\{\s*)?'/.test(value))
    throw invalidData(
      place,
      "expected JSON, found Python's spelling of a list. Write the cell with json.dumps.",
    );
  return value.trim() === '' ? undefined : parseRow(value, place);
}
