import { createHash } from 'node:crypto';

/** A store in memory, whose bytes come back at an odd address. */
export class MemoryObjects {
  readonly all = new Map<string, Uint8Array>();

  async put(bytes: Uint8Array) {
    const hash = createHash('sha256').update(bytes).digest('hex');
    this.all.set(hash, Buffer.concat([Buffer.of(0), bytes]).subarray(1));
    return hash;
  }

  async get(hash: string) {
    return this.all.get(hash) ?? new Uint8Array(0);
  }
}
