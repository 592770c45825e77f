// The connection to Redis. Its URL may hold a password, so only its host is ever shown.
import type { Redis } from 'ioredis';
import { LowbitError, messageOf } from '../common/errors.js';
import { optional } from './optional.js';
import { leaseMs } from './protocol.js';

export interface Connection {
  bullmq: typeof import('bullmq');
  redis: Redis;
  host: string;
}

function parse(text: string): URL {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (
    url &&
    /^rediss?:$/.test(url.protocol) &&
    url.hostname &&
    /^(\/\d*)?$/.test(url.pathname) &&
    !url.search &&
    !url.hash &&
    !/%(?![\da-f]{2})/i.test(text)
  )
    return url;
  throw new LowbitError(
    'INVALID_ARGUMENT',
    'Expected the queue as redis://[USER:PASSWORD@]HOST[:PORT][/DATABASE], or rediss:// for TLS. Special characters in a password must be percent-encoded.',
  );
}

/** Fails if Redis cannot be used now. Later it reconnects by itself for ever, and commands wait for that. */
export async function connect(text: string, notify: (notice: string) => void): Promise<Connection> {
  const url = parse(text);
  const [bullmq, { Redis: Client }] = await optional('bullmq ioredis', () =>
    Promise.all([import('bullmq'), import('ioredis')]),
  );
  const host = `${url.hostname}:${url.port || 6379}`;
  const redis = new Client({
    host: url.hostname.replace(/^\[|\]$/g, ''),
    port: Number(url.port || 6379),
    db: Number(url.pathname.slice(1)),
    username: decodeURIComponent(url.username) || undefined,
    password: decodeURIComponent(url.password) || process.env.LOWBIT_REDIS_PASSWORD || undefined,
    // Hosted servers find their certificate by the name.
    tls:
      url.protocol === 'rediss:'
        ? { servername: /^[\d.]+$|^\[/.test(url.hostname) ? undefined : url.hostname }
        : undefined,
    lazyConnect: true,
    connectTimeout: Math.max(leaseMs() / 3, 2000),
    keepAlive: leaseMs(),
    maxRetriesPerRequest: null,
    retryStrategy: (times) => Math.min(100 * times, leaseMs() / 10),
  });
  const refused = new Promise<never>((_, reject) => {
    redis.on('error', reject);
    setTimeout(reject, Math.max(leaseMs(), 5000), new Error('it does not answer')).unref();
  });
  try {
    await Promise.race([refused, redis.connect().then(() => redis.ping())]);
  } catch (error) {
    redis.disconnect();
    // Redis's own errors carry their command, and so no cause is attached.
    throw new LowbitError('QUEUE_FAILED', `Cannot use Redis at ${host}: ${messageOf(error)}`);
  }
  let isLost = false;
  redis.on('reconnecting', () => {
    if (!isLost) notify(`Lost Redis at ${host}. Waiting for it.`);
    isLost = true;
  });
  redis.on('ready', () => {
    if (isLost) notify(`Redis at ${host} is back.`);
    isLost = false;
  });
  return { bullmq, redis, host };
}
