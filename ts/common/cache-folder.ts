import { homedir } from 'node:os';
import { join } from 'node:path';

/** For what lowbit can make again. */
export function cacheFolder(): string {
  const { LOWBIT_CACHE: own, XDG_CACHE_HOME: shared } = process.env;
  return own || join(shared || join(homedir(), '.cache'), 'lowbit');
}
