import { inspect } from 'node:util';
import { LowbitError, suggestion } from './errors.js';

export function describe(value: unknown): string {
  return inspect(value, { depth: 0, maxArrayLength: 4, maxStringLength: 60, breakLength: Infinity });
}

export function invalidArgument(name: string, expected: string, value: unknown): LowbitError {
  return new LowbitError(
    'INVALID_ARGUMENT',
    `Expected ${name} to be ${expected}, but got ${describe(value)}.`,
  );
}

export function checkInteger(name: string, value: unknown, lowest: number, highest: number): number {
  if (typeof value === 'number' && Number.isInteger(value) && value >= lowest && value <= highest)
    return value;
  throw invalidArgument(name, `a whole number from ${lowest} to ${highest}`, value);
}

export function checkNumber(name: string, value: unknown, lowest: number, highest: number): number {
  if (typeof value === 'number' && value >= lowest && value <= highest) return value;
  throw invalidArgument(name, `a number from ${lowest} to ${highest}`, value);
}

export function checkString(name: string, value: unknown): string {
  if (typeof value === 'string' && value !== '') return value;
  throw invalidArgument(name, 'a string that is not empty', value);
}

/** False if it is left out. */
export function checkFlag(name: string, value: unknown): boolean {
  if (value === undefined || typeof value === 'boolean') return value ?? false;
  throw invalidArgument(name, 'true or false', value);
}

export function checkChoice<Choice extends string>(
  name: string,
  value: unknown,
  choices: readonly Choice[],
): Choice {
  if (choices.includes(value as Choice)) return value as Choice;
  throw invalidArgument(name, `one of ${choices.join(', ')}`, value);
}

export function checkSeed(value: unknown): number {
  return checkInteger('seed', value, 0, Number.MAX_SAFE_INTEGER);
}

/** Refuses keys that are not `known`, since a misspelt option would otherwise be ignored. */
export function checkOptions<Options extends object>(
  options: Options,
  known: readonly (keyof Options & string)[],
): void {
  if (typeof options !== 'object' || options === null) throw invalidArgument('options', 'an object', options);
  for (const [key, value] of Object.entries(options)) {
    if (value === undefined) continue;
    if (!(known as readonly string[]).includes(key)) {
      throw new LowbitError('INVALID_ARGUMENT', `Unknown option ${describe(key)}. ${suggestion(key, known)}`);
    }
    if (key === 'signal' && !(value instanceof AbortSignal))
      throw invalidArgument(key, 'an AbortSignal', value);
    if (/^on[A-Z]/.test(key) && typeof value !== 'function') throw invalidArgument(key, 'a function', value);
  }
}
