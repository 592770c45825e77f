// Copies of a Linux addon that fail as it would on another system, or after a bad download.
const renamed = (addon: Buffer, from: string, to: string) =>
  Buffer.from(addon.toString('latin1').replaceAll(`${from}\0`, `${to}\0`), 'latin1');

export const DAMAGES = {
  /** Nothing calls this function while the addon loads. */
  unresolvedSymbol: (addon: Buffer) => renamed(addon, 'madvise', 'madvis_'),
  newerGlibc: (addon: Buffer) =>
    Buffer.from(addon.toString('latin1').replaceAll('GLIBC_2.', 'GLIBC_9.'), 'latin1'),
  otherLibc: (addon: Buffer) => renamed(addon, 'libc.so.6', 'libc.so.0'),
  cutShort: (addon: Buffer) => addon.subarray(0, addon.length >> 2),
  empty: () => Buffer.alloc(0),
};
