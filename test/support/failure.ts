import { expect } from 'vitest';
import { LowbitError } from '../../ts/common/errors.js';

/** Expects a LowbitError with this code, whose message holds every one of `parts`. */
export async function expectFailure(call: Promise<unknown>, code: string, ...parts: string[]) {
  const error = await call.then(
    () => 'no error',
    (reason) => reason,
  );
  expect(error).toBeInstanceOf(LowbitError);
  expect(error.code, error.message).toBe(code);
  for (const part of parts) expect(error.message).toContain(part);
  return error as LowbitError;
}
