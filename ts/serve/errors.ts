// Failures in the shape of OpenAI's.
import type { FastifyError, FastifyReply, FastifyRequest } from 'fastify';
import { type ErrorCode, LowbitError } from '../common/errors.js';

export class Refusal extends Error {
  constructor(
    readonly status: number,
    message: string,
    readonly code: string | null = null,
    readonly param: string | null = null,
  ) {
    super(message);
  }
}

export function badField(param: string, message: string): Refusal {
  return new Refusal(400, `${param}: ${message}`, 'INVALID_ARGUMENT', param);
}

/** What nginx logs for a client that has left. Nobody receives it. */
export const CLIENT_LEFT = 499;

const STATUS: Partial<Record<ErrorCode, number>> = {
  INVALID_ARGUMENT: 400,
  LIMIT_EXCEEDED: 400,
  UNSUPPORTED_MODEL: 400,
  QUEUE_FULL: 429,
  DISPOSED: 503,
};

const TYPES: Record<number, string> = { 401: 'authentication_error', 429: 'rate_limit_error' };

function refusalOf(error: unknown): Refusal {
  if (error instanceof Refusal) return error;
  if (error instanceof LowbitError) return new Refusal(STATUS[error.code] ?? 500, error.message, error.code);
  const { statusCode = 500, message, code } = error as FastifyError;
  return statusCode < 500
    ? new Refusal(statusCode, message, code)
    : new Refusal(500, 'The server failed. Its log has the cause.');
}

/** Logs a failure that is the server's own. */
export function describeError(error: unknown, request: FastifyRequest): { status: number; body: object } {
  const { status, message, code, param } = refusalOf(error);
  if (status === 500) request.log.error({ err: error }, 'request failed');
  const type = TYPES[status] ?? (status < 500 ? 'invalid_request_error' : 'server_error');
  return { status, body: { error: { message, type, param, code } } };
}

export function sendError(error: unknown, request: FastifyRequest, reply: FastifyReply): void {
  const { status, body } = describeError(error, request);
  if (status === 429 || status === 503) reply.header('retry-after', '1');
  if (status === 401) reply.header('www-authenticate', 'Bearer');
  reply.code(status).send(body);
}
