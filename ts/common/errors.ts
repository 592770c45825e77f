import { closest } from 'fastest-levenshtein';

/** Stable identifiers of what went wrong. Later releases may add codes. */
export type ErrorCode =
  | 'INVALID_ARGUMENT'
  | 'INVALID_RECIPE'
  | 'INVALID_CHECKPOINT'
  | 'INVALID_TEXT'
  | 'INVALID_IMAGE'
  | 'UNSUPPORTED_MODEL'
  | 'UNSUPPORTED_VERSION'
  | 'NOT_FOUND'
  | 'NOT_FINITE'
  | 'LIMIT_EXCEEDED'
  | 'OUT_OF_MEMORY'
  | 'OUTPUT_EXISTS'
  | 'IO_FAILED'
  | 'HUB_FAILED'
  | 'DEVICE_UNAVAILABLE'
  | 'DEVICE_FAILED'
  | 'ADDON_UNAVAILABLE'
  | 'QUEUE_FULL'
  | 'QUEUE_FAILED'
  | 'DISPOSED';

export class LowbitError extends Error {
  override readonly name = 'LowbitError';
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string, options?: ErrorOptions) {
    super(message, options);
    this.code = code;
  }
}

export function notFinite(subject: string): LowbitError {
  return new LowbitError('NOT_FINITE', `${subject} holds NaN or infinity.`);
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The sentence that follows a misspelt name. */
export function suggestion(given: string, valid: readonly string[]): string {
  const lowered = valid.map((name) => name.toLowerCase());
  const nearest = valid[lowered.indexOf(closest(given.slice(0, 100).toLowerCase(), lowered))];
  return `Did you mean "${nearest}"? Valid names: ${valid.join(', ')}.`;
}
