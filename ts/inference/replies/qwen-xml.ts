// Qwen 3.5 and Qwen3-Coder: a tag for each argument, with a string as it is and any other value as JSON.
import { isRecord } from '../../io/json.js';
import { choice, EMPTY, sequence, textWithout } from '../grammar/expression.js';
import { JSON_NOTATION, type Notation, plainStrings } from '../grammar/notation.js';
import type { CallConvention } from './convention.js';
import { oneOrMore } from './json-calls.js';

const ARGUMENTS: Notation = {
  ...JSON_NOTATION,
  key: plainStrings('<>\n'),
  space: EMPTY,
  comma: EMPTY,
  braces: ['', ''],
  member: (key, value) => sequence('<parameter=', key, '>\n', value, '\n</parameter>\n'),
  inner: {
    ...JSON_NOTATION,
    string: plainStrings('<', EMPTY, textWithout('</parameter>')),
    inner: JSON_NOTATION,
  },
};

/** The template writes these as Python does. */
const PYTHON_WORDS = new Map([
  ['True', 'true'],
  ['False', 'false'],
  ['None', 'null'],
]);

/** Whether a schema, or one that it names, speaks of the kind of `value`. Undefined if it speaks of no kind. */
function expects(
  schema: unknown,
  value: unknown,
  root: unknown,
  seen = new Set<unknown>(),
): boolean | undefined {
  if (!isRecord(schema) || seen.has(schema)) return undefined;
  seen.add(schema);
  const kind = value === null ? 'null' : Array.isArray(value) ? 'array' : typeof value;
  const constants = 'const' in schema ? [schema.const] : schema.enum;
  if (Array.isArray(constants)) return constants.some((one) => JSON.stringify(one) === JSON.stringify(value));
  if (schema.type)
    return [schema.type]
      .flat()
      .some((type) => type === kind || (type === 'integer' && Number.isInteger(value)));
  const steps = typeof schema.$ref === 'string' ? schema.$ref.split('/').slice(1) : undefined;
  const target = steps?.reduce((inside, step) => (isRecord(inside) ? inside[step] : undefined), root);
  const verdicts = [target, schema.anyOf, schema.oneOf, schema.allOf]
    .flat()
    .map((one) => expects(one, value, root, seen));
  return verdicts.includes(true) || verdicts.find((verdict) => verdict === false);
}

/** Only the tool's schema tells the string "5" from the number. */
function valueOf(text: string, name: string, parameters: Record<string, unknown> = {}): unknown {
  const schema =
    (isRecord(parameters.properties) ? parameters.properties[name] : undefined) ??
    parameters.additionalProperties;
  try {
    const value: unknown = JSON.parse(PYTHON_WORDS.get(text) ?? text);
    return typeof value !== 'string' && expects(schema, value, parameters) !== false ? value : text;
  } catch {
    return text;
  }
}

export const QWEN_XML: CallConvention = {
  markers: ['<tool_call>', '</tool_call>'],
  opener: '<tool_call>',
  read(text, tools) {
    const [head, name] = /^\s*<function=([^>\n]+)>/.exec(text) ?? [];
    if (!head || !name) return undefined;
    const parameters = tools.find((tool) => tool.name === name)?.parameters;
    const entries: [string, unknown][] = [];
    let rest = text.slice(head.length);
    for (
      let found;
      (found = /^\s*<parameter=([^>\n]+)>\n?(.*?)\n?<\/parameter>/s.exec(rest));
      rest = rest.slice(found[0].length)
    )
      entries.push([found[1]!, valueOf(found[2]!, found[1]!, parameters)]);
    const [tail] = /^\s*<\/function>(\s*<\/tool_call>)?/.exec(rest) ?? [];
    return tail
      ? { calls: [{ name, arguments: Object.fromEntries(entries) }], rest: rest.slice(tail.length) }
      : undefined;
  },
  grammar(parts) {
    const { tools, marked } = parts;
    const calls = tools.map((tool) => sequence(`<function=${tool.name}>\n`, tool.argumentsIn(ARGUMENTS)));
    return oneOrMore(
      parts,
      sequence(marked('<tool_call>\n'), choice(calls), marked('</function>\n</tool_call>')),
      '\n',
    );
  },
};
