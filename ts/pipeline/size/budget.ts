// A size as users write it, and the bytes that it allows.
import { invalidArgument } from '../../common/arguments.js';

export type SizeBudget = { bytes: number } | { bitsPerWeight: number };

const UNITS: ReadonlyMap<string, number> = new Map([
  ['b', 1],
  ['kb', 1e3],
  ['mb', 1e6],
  ['gb', 1e9],
  ['tb', 1e12],
  ['kib', 2 ** 10],
  ['mib', 2 ** 20],
  ['gib', 2 ** 30],
  ['tib', 2 ** 40],
]);

const AMOUNT_AND_UNIT = /^(\d{1,16}(?:\.\d{1,16})?|\.\d{1,16}) ?([a-z]{1,3})$/;

/** Whether the text is meant as a size, valid or not. */
export function looksLikeSize(text: string): boolean {
  return AMOUNT_AND_UNIT.test(text.toLowerCase()) && /(b|bpw)$/i.test(text);
}

/** A number counts bytes. Text needs its unit, since "4" could mean bits as well as gigabytes. */
export function parseSize(size: unknown): SizeBudget {
  if (Number.isSafeInteger(size) && (size as number) > 0) return { bytes: size as number };
  const [, digits, unit = ''] =
    (typeof size === 'string' && AMOUNT_AND_UNIT.exec(size.trim().toLowerCase())) || [];
  const amount = Number(digits);
  if (amount > 0 && unit === 'bpw') return { bitsPerWeight: amount };
  // A product such as 4.1 * 1e6 falls a hair short of the whole number that it stands for.
  if (amount > 0 && UNITS.has(unit)) return { bytes: Math.floor(amount * UNITS.get(unit)! * (1 + 2 ** -50)) };
  throw invalidArgument('size', 'an amount with its unit, such as 60MB, 1.5GiB or 3.5bpw', size);
}

export function bytesAllowed(budget: SizeBudget, parameters: number): number {
  return 'bytes' in budget ? budget.bytes : Math.floor((budget.bitsPerWeight * parameters) / 8);
}
