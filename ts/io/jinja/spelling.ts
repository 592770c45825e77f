// Values as Python's str(), repr(), json.dumps() and format strings spell them.
import { checkLength, spend, spendOnText } from './budget.js';
import { concat, countOf, isText, join, read, respell, slice, type Text } from './text.js';
import { compare, Dict, expected, isNumber, type Keywords, Tuple, type Value } from './values.js';

const ESCAPES: Record<string, string> = { '\\': '\\\\', '\n': '\\n', '\r': '\\r', '\t': '\\t', "'": "\\'" };

function hex(code: number, digits: number): string {
  return code.toString(16).padStart(digits, '0');
}

function floatRepr(value: number): string {
  if (!Number.isFinite(value)) return String(value).toLowerCase().replace('infinity', 'inf');
  if (value !== 0 && (Math.abs(value) < 1e-4 || Math.abs(value) >= 1e16))
    return value.toExponential().replace(/e([+-])(\d)$/, 'e$10$2');
  return Number.isInteger(value) ? `${Object.is(value, -0) ? '-' : ''}${value}.0` : String(value);
}

function stringRepr(text: string): string {
  const mark = text.includes("'") && !text.includes('"') ? '"' : "'";
  const escaped = text.replace(/[\\']|(?! )[\p{C}\p{Z}]/gu, (one) => {
    spend(1);
    if (one === "'" && mark === '"') return one;
    const code = one.codePointAt(0)!;
    return (
      ESCAPES[one] ??
      (code < 0x100 ? `\\x${hex(code, 2)}` : code < 0x10000 ? `\\u${hex(code, 4)}` : `\\U${hex(code, 8)}`)
    );
  });
  return mark + escaped + mark;
}

export function repr(value: Value): Text {
  spend(4);
  if (isText(value)) return respell(value, stringRepr);
  if (value === undefined) return 'Undefined';
  if (value === null) return 'None';
  if (typeof value === 'boolean') return value ? 'True' : 'False';
  if (typeof value === 'bigint') return String(value);
  if (typeof value === 'number') return floatRepr(value);
  if (value instanceof Tuple)
    return join(['(', join(value.map(repr), ', '), value.length === 1 ? ',)' : ')']);
  if (Array.isArray(value)) return join(['[', join(value.map(repr), ', '), ']']);
  if (!(value instanceof Dict)) return '<object>';
  return join([
    '{',
    join(
      value.entries().map((entry) => join(entry.map(repr), ': ')),
      ', ',
    ),
    '}',
  ]);
}

export function str(value: Value): Text {
  return isText(value) ? value : value === undefined ? '' : repr(value);
}

export interface JsonStyle {
  ascii: boolean;
  indent: string | undefined;
  separators: readonly [item: Text, key: Text];
  sortKeys: boolean;
}

export function toJson(value: Value, style: JsonStyle, margin = '\n'): Text {
  spend(4);
  if (isText(value)) {
    const escape = (one: string): string => (spend(1), `\\u${hex(one.charCodeAt(0), 4)}`);
    return respell(value, (text) =>
      style.ascii ? JSON.stringify(text).replace(/[^ -~]/g, escape) : JSON.stringify(text),
    );
  }
  if (typeof value === 'number' && Number.isFinite(value)) return floatRepr(value);
  if (value === null || isNumber(value)) return String(value);
  const inner = margin + (style.indent ?? '');
  const wrap = (open: string, items: Text[], close: string): Text =>
    style.indent === undefined || items.length === 0
      ? join([open, join(items, style.separators[0]), close])
      : join([open, inner, join(items, concat(style.separators[0], inner)), margin, close]);
  if (Array.isArray(value))
    return wrap(
      '[',
      value.map((item) => toJson(item, style, inner)),
      ']',
    );
  if (!(value instanceof Dict)) throw expected('something that JSON can hold', value);
  const entries = style.sortKeys ? value.entries().toSorted(([a], [b]) => compare(a, b)) : value.entries();
  const members = entries.map(([key, item]) =>
    join([
      toJson(isText(key) ? key : toJson(key, style), style),
      style.separators[1],
      toJson(item, style, inner),
    ]),
  );
  return wrap('{', members, '}');
}

const MOST_DIGITS = 100;

/** Python rounds the exact value, and a tie to even. */
export function fixed(value: number, digits: number): string {
  const exact = value.toFixed(MOST_DIGITS);
  const cut = exact.indexOf('.') + 1 + digits;
  const evenTie = /^50*$/.test(exact.slice(cut)) && /[02468]\.?$/.test(exact.slice(0, cut));
  return evenTie ? exact.slice(0, cut).replace(/\.$/, '') : value.toFixed(digits);
}

/** `align` is `<`, `>` or `^`. */
export function pad(text: Text, width: number, align: string, fill = ' '): Text {
  const missing = Math.max(0, checkLength(width) - countOf(text));
  const before = align === '<' ? 0 : align === '>' ? missing : Math.floor(missing / 2);
  spendOnText(missing);
  return join([fill.repeat(before), text, fill.repeat(missing - before)]);
}

function formatted(value: Value, specification: string): Text {
  const match = /^(?:(.)?([<>^]))?(0)?(\d*)(?:\.(\d+))?([sdf]?)$/.exec(specification);
  if (!match || (match[5] && match[6] !== 'f'))
    throw new Error(`the format "${specification}" is not supported`);
  const [, fill, align, zeros, width, digits = '6', kind] = match;
  if ((kind === 'd' || kind === 'f') && !isNumber(value)) throw expected('a number', value);
  const text =
    kind === 'f'
      ? fixed(Number(value), Number(digits))
      : kind === 'd'
        ? String(Math.trunc(Number(value)))
        : str(value);
  if (zeros && !align && read(text).startsWith('-'))
    return concat('-', pad(slice(text, 1), Number(width) - 1, '>', '0'));
  return pad(text, Number(width), align ?? (isNumber(value) ? '>' : '<'), fill ?? zeros);
}

function fillIn(form: Text, fields: RegExp, fill: (match: RegExpExecArray) => Text): Text {
  const pieces: Text[] = [];
  let end = 0;
  for (const match of read(form).matchAll(fields)) {
    pieces.push(slice(form, end, match.index), fill(match));
    end = match.index + match[0].length;
  }
  return join([...pieces, slice(form, end)]);
}

function argument(values: readonly Value[], index: number): Value {
  if (index < values.length) return values[index];
  throw new Error('a format string has too few arguments');
}

/** `form % values` */
export function percentFormat(form: Text, values: Value): Text {
  const list = values instanceof Tuple ? values : [values];
  let used = 0;
  return fillIn(form, /%(?:\((\w+)\))?(-?)([\d.]*)(.?)/gs, ([, name, left, width, kind]) => {
    if (kind === '%') return '%';
    const value = name && values instanceof Dict ? values.get(name) : argument(list, used++);
    const align = left ? '<' : width!.startsWith('0') ? '' : '>';
    return formatted(
      kind === 'r' ? repr(value) : value,
      align + width + kind!.replace('r', 's').replace('i', 'd'),
    );
  });
}

/** `form.format(...)` */
export function braceFormat(form: Text, positional: readonly Value[], keywords: Keywords): Text {
  let used = 0;
  return fillIn(
    form,
    /\{\{|\}\}|\{([^{}!:]*)(!r|!s)?(?::([^{}]*))?\}/g,
    ([whole, name, conversion, specification]) => {
      if (name === undefined) return whole[0]!;
      const isPosition = /^\d*$/.test(name);
      if (!isPosition && !keywords.has(name)) throw new Error(`a format string has no value for "${name}"`);
      const value = isPosition ? argument(positional, name ? Number(name) : used++) : keywords.get(name);
      return formatted(conversion === '!r' ? repr(value) : value, specification ?? '');
    },
  );
}
