import { invalidArgument } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import { isRecord, MAX_JSON_DEPTH } from '../io/json.js';

/** Strings, numbers, lists and objects, in all. */
const MAX_VALUES = 1_000_000;

/** What a trip through JSON would give, and the length of its strings, without the cost of reading them. */
export function plainCopy(root: object, subject: string): { copy: unknown; length: number } {
  let [length, values] = [0, 0];
  const ancestors: unknown[] = [];
  const tooLarge = (what: string): LowbitError =>
    new LowbitError('LIMIT_EXCEEDED', `The ${subject} ${what}.`);
  const copyOf = (given: unknown): unknown => {
    const value = isRecord(given) && typeof given.toJSON === 'function' ? given.toJSON() : given;
    if (++values > MAX_VALUES) throw tooLarge(`holds more than ${MAX_VALUES} values`);
    if (typeof value === 'bigint' || ancestors.includes(value))
      throw invalidArgument(`the ${subject}`, 'plain JSON', value);
    if (typeof value === 'string') length += value.length;
    if (typeof value === 'function' || typeof value === 'symbol') return undefined;
    if (typeof value !== 'object' || value === null) return value;
    if (ancestors.push(value) > MAX_JSON_DEPTH)
      throw tooLarge(`is nested more than ${MAX_JSON_DEPTH} levels deep`);
    const copy = Array.isArray(value)
      ? Array.from(value, (item) => copyOf(item) ?? null)
      : Object.fromEntries(
          Object.entries(value)
            .map(([key, item]) => [copyOf(key), copyOf(item)])
            .filter(([, item]) => item !== undefined),
        );
    ancestors.pop();
    return copy;
  };
  return { copy: copyOf(root), length };
}
