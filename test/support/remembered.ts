/** Calls `make` once for arguments that are equal as JSON. */
export function remembered(make: (...args: any[]) => any) {
  const made = new Map();
  return (...args: any[]) => {
    const key = JSON.stringify(args);
    if (!made.has(key)) made.set(key, make(...args));
    return made.get(key);
  };
}
