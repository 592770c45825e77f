const listeners = new WeakMap<AbortSignal, Set<() => void>>();

/**
 * Calls `listener` when the signal aborts, until the returned function is called. All of them share one listener on
 * the signal, since Node warns past ten, and its limit is the caller's to set.
 */
export function onAbort(signal: AbortSignal | undefined, listener: () => void): () => void {
  if (!signal) return () => {};
  const own = listeners.get(signal) ?? new Set();
  listeners.set(signal, own.add(listener));
  // Adding one function twice is adding it once.
  signal.addEventListener('abort', notify);
  return () => {
    own.delete(listener);
    if (own.size === 0) signal.removeEventListener('abort', notify);
  };
}

function notify(this: AbortSignal): void {
  for (const listener of listeners.get(this)!) listener();
}

/** Settles as `work` does, or rejects with the signal's reason as soon as that aborts. */
export function unlessAborted<Result>(
  work: Promise<Result>,
  signal: AbortSignal | undefined,
): Promise<Result> {
  return new Promise((resolve, reject) => {
    if (signal?.aborted) reject(signal.reason);
    work.then(resolve, reject).finally(onAbort(signal, () => reject(signal!.reason)));
  });
}
