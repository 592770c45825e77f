// Every field of a checkpoint's settings is read, harmless, or held to the values that lowbit computes. Others are
// named in one warning.
import { isDeepStrictEqual } from 'node:util';
import { LowbitError } from '../common/errors.js';
import { excerpt, listed } from '../io/json.js';
import type { ModelSource } from './config.js';

export interface KnownFields {
  /** Those that lowbit follows, and those that bear on no output. */
  accounted: readonly string[];
  /** Each is refused unless it is null or has one of these values. */
  fixed?: Readonly<Record<string, readonly unknown[]>>;
  /** The reference library does not read these either. With another value they hint at custom code, and count as unknown. */
  idle?: Readonly<Record<string, readonly unknown[]>>;
}

export type FieldReporter = Pick<ModelSource, 'file' | 'warn' | 'savedAsVersion1'>;

export function refuseSetting(
  { file, warn, savedAsVersion1 }: FieldReporter,
  name: string,
  value: unknown,
): void {
  const message = `${file}: lowbit does not support ${name} ${excerpt(value)}.`;
  if (!savedAsVersion1) throw new LowbitError('UNSUPPORTED_MODEL', message);
  warn(`${message} The model runs as it did when it was saved, without it.`);
}

export function accountFor(
  source: FieldReporter,
  fields: Record<string, unknown>,
  { accounted, fixed = {}, idle = {} }: KnownFields,
): void {
  const unknown: string[] = [];
  for (const [name, value] of Object.entries(fields)) {
    const isAmong = (values: readonly unknown[]): boolean =>
      value === null || values.some((own) => isDeepStrictEqual(own, value));
    if (Object.hasOwn(fixed, name)) {
      if (!isAmong(fixed[name]!)) refuseSetting(source, name, value);
    } else if (!(Object.hasOwn(idle, name) ? isAmong(idle[name]!) : accounted.includes(name))) {
      unknown.push(name);
    }
  }
  if (unknown.length > 0)
    source.warn(
      `${source.file}: lowbit does not know ${listed(unknown)}, and computes without ${unknown.length > 1 ? 'them' : 'it'}.`,
    );
}
