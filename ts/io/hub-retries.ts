// When to ask the hub again.
import { setTimeout } from 'node:timers/promises';
import { unlessAborted } from '../common/abort.js';

/** Milliseconds before each further attempt, unless the hub asks for longer. */
const BUSY_DELAYS = [250, 500, 1000, 2000, 4000];
const BROKEN_DELAYS = [200, 1000];

/** The hub counts requests over five minutes. */
const LONGEST_WAIT = 330_000;

/** An answer of 408, 429 or 5xx, after which the same request may succeed. */
export class BusyError extends Error {
  /** In milliseconds. */
  readonly wait: number;

  constructor(host: string, { status, headers }: Response) {
    const asked =
      headers.get('retry-after') ??
      (status === 429 ? /\bt=(\d+)/.exec(headers.get('ratelimit') ?? '')?.[1] : '') ??
      '';
    const wait = /^\d+(\.\d+)?$/.test(asked) ? 1000 * Number(asked) : Date.parse(asked) - Date.now();
    super(
      `${host} answered HTTP ${status}${wait > 0 ? `, and asks to wait ${Math.ceil(wait / 1000)} s` : ''}`,
    );
    this.wait = wait > 0 ? wait : 0;
  }
}

export function isBusy(status: number): boolean {
  return status === 408 || status === 429 || status >= 500;
}

/** Waits before the attempt that follows `failures` earlier ones and this. False if there is to be none. */
export async function waitToRetry(error: unknown, failures: number, signal?: AbortSignal): Promise<boolean> {
  const usual = (error instanceof BusyError ? BUSY_DELAYS : BROKEN_DELAYS)[failures];
  const asked = error instanceof BusyError ? error.wait : 0;
  if (usual === undefined || asked > LONGEST_WAIT) return false;
  const timer = new AbortController();
  // Clients that were refused together do not come back together.
  const waiting = setTimeout(Math.max(usual * (1 + Math.random() / 4), asked), true, timer);
  return unlessAborted(waiting, signal).finally(() => timer.abort());
}
