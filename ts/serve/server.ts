// The server of `lowbit serve`: the routes, with limits on connections and a way to drain.
import type { AddressInfo } from 'node:net';
import { fastify } from 'fastify';
import { collectDefaultMetrics, Registry } from 'prom-client';
import { LowbitError, messageOf } from '../common/errors.js';
import { excerpt } from '../io/json.js';
import { Refusal, sendError } from './errors.js';
import { type RouteOptions, routes } from './routes.js';

export interface ServerOptions extends Pick<RouteOptions, 'models' | 'apiKey'> {
  host: string;
  port: number;
  /** A line for each request, and not only for failures. */
  log?: boolean;
  /** For a request to arrive whole. */
  arrivalMs?: number;
}

export interface Server {
  url: string;
  /** Takes no more requests, and ends once those under way have, or after `seconds`. */
  drain(seconds: number): Promise<void>;
}

const MOST_CONNECTIONS = 8192;
const LOOPBACK = /^(localhost|127(\.\d+){3}|\[?::1\]?)$/i;

export async function startServer({
  host,
  port,
  log,
  arrivalMs = 30_000,
  ...options
}: ServerOptions): Promise<Server> {
  const app = fastify({
    logger: { level: log ? 'info' : 'warn', stream: process.stderr },
    requestTimeout: arrivalMs,
    http: {
      requestTimeout: arrivalMs,
      headersTimeout: arrivalMs,
      connectionsCheckingInterval: arrivalMs / 10,
    },
    return503OnClosing: false,
    frameworkErrors: sendError,
  });
  app.server.maxConnections = MOST_CONNECTIONS;
  let underWay = 0;
  let isDraining = false;
  const closeIfDrained = (): void => void (isDraining && underWay === 0 && app.server.closeAllConnections());

  app.setErrorHandler(sendError);
  app.setNotFoundHandler(({ method, url }) => {
    throw new Refusal(404, `There is no ${method} ${excerpt(url)}.`, 'unknown_url');
  });
  app.addHook('onRequest', async ({ hostname }, reply) => {
    if (isDraining) throw new Refusal(503, 'The server is shutting down.');
    // A web page could otherwise reach an open server on this machine through a name of its own.
    if (options.apiKey === undefined && LOOPBACK.test(host) && !LOOPBACK.test(hostname))
      throw new Refusal(
        403,
        'Expected a loopback name in the Host header. With an API key, any name is taken.',
      );
    underWay++;
    reply.raw.once('close', () => {
      underWay--;
      closeIfDrained();
    });
  });
  const registry = new Registry();
  collectDefaultMetrics({ register: registry });
  await app.register(routes, { ...options, registry });
  try {
    await app.listen({ host, port });
  } catch (error) {
    throw new LowbitError('IO_FAILED', `Cannot listen on ${host}, port ${port}: ${messageOf(error)}.`, {
      cause: error,
    });
  }
  const address = app.server.address() as AddressInfo;
  return {
    url: `http://${address.family === 'IPv6' ? `[${address.address}]` : address.address}:${address.port}`,
    async drain(seconds) {
      isDraining = true;
      const deadline = setTimeout(() => app.server.closeAllConnections(), 1000 * seconds);
      const closed = new Promise((resolve) => app.server.close(resolve));
      closeIfDrained();
      await closed;
      await app.close();
      clearTimeout(deadline);
    },
  };
}
