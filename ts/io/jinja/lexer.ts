// Tokens for the parser of @huggingface/jinja. White space is treated as in Jinja with trim_blocks and lstrip_blocks,
// and what that parser lacks is respelt as what it has.

export interface Token {
  type: string;
  value: string;
  /** Tells `a < b < c` from `(a < b) < c`, which parse alike. */
  brackets?: Token;
}

/** The name of a function that makes a tuple, which no template can spell. */
export const TUPLE = '(,)';

const OPERATORS = new Map(
  Object.entries({
    Equals: '=',
    OpenParen: '(',
    CloseParen: ')',
    OpenSquareBracket: '[',
    CloseSquareBracket: ']',
    OpenCurlyBracket: '{',
    CloseCurlyBracket: '}',
    Comma: ',',
    Dot: '.',
    Colon: ':',
    Pipe: '|',
    AdditiveBinaryOperator: '+ - ~',
    MultiplicativeBinaryOperator: '* / // %',
    ExponentiationBinaryOperator: '**',
    ComparisonBinaryOperator: '== != < <= > >=',
  }).flatMap(([type, values]) => values.split(' ').map((value) => [value, type] as const)),
);

const TAG_START = /\{([{%#])([-+]?)/g;
const TAG_END = { '{': /\s*(-?)\}\}/y, '%': /\s*([-+]?)%\}/y };
const COMMENT_END = /([-+]?)#\}/g;
const RAW_END = /\{%([-+]?)\s*endraw\s*([-+]?)%\}/g;
const WORD =
  /\s*(?:(?<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|(?<number>(?<!\.)\d[\d_]*(?:\.\d+)?(?:e[+-]?\d+)?|\d+)|(?<name>[\p{ID_Start}_]\p{ID_Continue}*)|(?<operator>\*\*|\/\/|[=!<>]=|[-+~*/%=<>()[\]{},.:|]))/suy;

const ESCAPES: Record<string, string> = {
  n: '\n',
  t: '\t',
  r: '\r',
  a: '\x07',
  b: '\b',
  f: '\f',
  v: '\v',
  '\n': '',
};
const KEYWORDS = ['if', 'elif', 'else', 'and', 'or', 'not', 'in', 'is'];

const operator = (value: string): Token => ({ type: OPERATORS.get(value)!, value });
const name = (value: string): Token => ({ type: 'Identifier', value });
const isName = (token: Token | undefined, value: string): boolean =>
  token?.type === 'Identifier' && token.value === value;
const opens = (token: Token | undefined): boolean => token?.type.startsWith('Open') === true;
const closes = (token: Token | undefined): boolean => token?.type.startsWith('Close') === true;
const isOperand = (token: Token | undefined): boolean =>
  token?.type === 'Identifier' ? !KEYWORDS.includes(token.value) : token?.type.endsWith('Literal') === true;

function matchAt(pattern: RegExp, source: string, index: number): RegExpExecArray | null {
  pattern.lastIndex = index;
  return pattern.exec(source);
}

function unescaped(text: string): string {
  return text.replace(
    /\\(?:([0-7]{1,3})|x(\w\w)|u(\w{4})|U(\w{8})|(.))/gs,
    (whole, octal, x, u, long, other) => {
      if (other) return ESCAPES[other] ?? (`\\'"`.includes(other) ? other : whole);
      return String.fromCodePoint(octal ? parseInt(octal, 8) : Number(`0x${x ?? u ?? long}`));
    },
  );
}

function tokenOf({ string, number, name: word, operator: sign }: Record<string, string | undefined>): Token {
  if (string) return { type: 'StringLiteral', value: unescaped(string.slice(1, -1)) };
  if (number)
    return { type: 'NumericLiteral', value: number.replaceAll('_', '').replace(/^(\d+)e/, '$1.0e') };
  return word ? name(word) : operator(sign!);
}

/** The tokens from `index` to the end of the tag. */
function readTag(source: string, index: number, kind: '{' | '%'): { tokens: Token[]; end: RegExpExecArray } {
  const tokens: Token[] = [];
  const open: Token[] = [];
  for (;;) {
    const end = open.length === 0 && matchAt(TAG_END[kind], source, index);
    if (end) return { tokens, end };
    const word = matchAt(WORD, source, index);
    if (!word)
      throw new Error(`a tag on line ${source.slice(0, index).split('\n').length} does not end as it should`);
    index += word[0].length;
    const token = { ...tokenOf(word.groups!), brackets: open.at(-1) };
    if (opens(token)) open.push(token);
    if (closes(token)) {
      const last = tokens.at(-1)!;
      const opening = open.pop();
      // `()` and `(a,)` become calls, unless they are the arguments of one.
      if (opening?.value === '(' && (last === opening || last.type === 'Comma')) {
        const at = tokens.lastIndexOf(opening);
        if (!isOperand(tokens[at - 1]) && !closes(tokens[at - 1])) tokens.splice(at, 0, name(TUPLE));
      }
    }
    tokens.push(token);
  }
}

/** The index after an operand with its attributes, items and calls. */
function endOfOperand(tokens: readonly Token[], start: number): number {
  let [end, depth] = [start, 0];
  const continues = (): boolean =>
    opens(tokens[end]) || tokens[end]?.type === 'Dot' || tokens[end - 1]!.type === 'Dot';
  do {
    depth += Number(opens(tokens[end])) - Number(closes(tokens[end]));
    end++;
  } while (end < tokens.length && (depth > 0 || continues()));
  return end;
}

/** `a is not equalto b` becomes the filter "is not equalto" of `a` and `b`. In Jinja, tests bind as filters do. */
function respellTests(tokens: Token[]): void {
  for (let at = 0; at < tokens.length; at++) {
    if (!isName(tokens[at], 'is') || tokens[at - 1]?.type === 'Dot') continue;
    const words = tokens.slice(at, at + (isName(tokens[at + 1], 'not') ? 3 : 2));
    tokens.splice(at, words.length, operator('|'), name(words.map(({ value }) => value).join(' ')));
    const next = tokens[at + 2];
    if (!isOperand(next) && !(opens(next) && next!.value !== '(')) continue;
    tokens.splice(endOfOperand(tokens, at + 2), 0, operator(')'));
    tokens.splice(at + 2, 0, operator('('));
  }
}

/** `{% generation %}` only marks a span for training. */
function respellStatement(tokens: Token[]): Token[] {
  if (isName(tokens[0], 'generation')) return [name('filter'), name('string')];
  return isName(tokens[0], 'endgeneration') ? [name('endfilter')] : tokens;
}

export function tokenize(template: string): Token[] {
  const source = template.replace(/\r\n?/g, '\n').replace(/\n$/, '');
  const tokens: Token[] = [];
  let index = 0;
  const writeUpTo = (end: number, sign: string, isBlock: boolean): void => {
    let text = source.slice(index, end);
    const lineStart = text.lastIndexOf('\n') + 1;
    const startsLine = lineStart > 0 || index === 0 || source[index - 1] === '\n';
    if (sign === '-') text = text.trimEnd();
    else if (isBlock && !sign && startsLine && text.slice(lineStart).trim() === '')
      text = text.slice(0, lineStart);
    if (text) tokens.push({ type: 'Text', value: text });
  };
  const skipPast = (end: RegExpExecArray | null, sign: string | undefined, isBlock: boolean): void => {
    if (!end) throw new Error('a comment or a raw block does not end');
    index = end.index + end[0].length;
    if (sign === '-') index += matchAt(/\s*/y, source, index)![0].length;
    else if (isBlock && !sign && source[index] === '\n') index++;
  };

  for (let start; (start = matchAt(TAG_START, source, index));) {
    const [kind, inside] = [start[1] as '{' | '%' | '#', start.index + start[0].length];
    writeUpTo(start.index, start[2]!, kind !== '{');
    if (kind === '#') {
      const end = matchAt(COMMENT_END, source, inside);
      skipPast(end, end?.[1], true);
      continue;
    }
    const { tokens: words, end } = readTag(source, inside, kind);
    const isRaw = kind === '%' && isName(words[0], 'raw');
    skipPast(end, end[1], kind === '%' && !isRaw);
    if (isRaw) {
      const rawEnd = matchAt(RAW_END, source, index);
      if (rawEnd) writeUpTo(rawEnd.index, rawEnd[1]!, true);
      skipPast(rawEnd, rawEnd?.[2], true);
      continue;
    }
    respellTests(words);
    const tag = kind === '%' ? 'Statement' : 'Expression';
    tokens.push({ type: `Open${tag}`, value: kind });
    // The parser takes a bare tuple, as in `{{ a, b }}`, only in parentheses.
    for (const word of kind === '%' ? respellStatement(words) : [operator('('), ...words, operator(')')])
      tokens.push(word);
    tokens.push({ type: `Close${tag}`, value: kind });
  }
  writeUpTo(source.length, '', false);
  return tokens;
}
