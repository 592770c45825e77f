import { z } from 'zod';
import { describe } from './arguments.js';
import { type ErrorCode, LowbitError, suggestion } from './errors.js';

/** An object that refuses unknown keys, and names the nearest valid one. */
export function exactObject<Shape extends z.ZodRawShape>(shape: Shape): z.ZodObject<Shape, z.core.$strict> {
  return z.strictObject(shape, {
    error: (issue) =>
      issue.code === 'unrecognized_keys'
        ? `unknown key ${describe(issue.keys[0])}. ${suggestion(issue.keys[0]!, Object.keys(shape))}`
        : undefined,
  });
}

function explain(issue: z.core.$ZodIssue): string {
  if (issue.code === 'unrecognized_keys') return issue.message;
  if (issue.code === 'invalid_value' && typeof issue.input === 'string') {
    return `unknown value ${describe(issue.input)}. ${suggestion(issue.input, issue.values.map(String))}`;
  }
  return `${issue.message.replace(/^(Invalid input|Invalid option|Too big|Too small): |, received .*$/g, '')}, but got ${describe(issue.input)}.`;
}

/** Parses, or throws the first problem with its place in `subject`. Sizes that are too big exceed a limit. */
export function parseWith<Output>(
  schema: z.ZodType<Output>,
  value: unknown,
  code: ErrorCode,
  subject: string,
): Output {
  const result = schema.safeParse(value, { reportInput: true });
  if (result.success) return result.data;
  const issue = result.error.issues[0]!;
  const place = issue.path.length > 0 ? `, at ${issue.path.join('.')}` : '';
  const pastLimit = issue.code === 'too_big' && code === 'INVALID_CHECKPOINT';
  throw new LowbitError(pastLimit ? 'LIMIT_EXCEEDED' : code, `${subject}${place}: ${explain(issue)}`);
}
