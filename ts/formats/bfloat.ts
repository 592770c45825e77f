// bfloat16 is the upper half of a float.
import type { Bytes } from '../native/memory.js';

export function readBfloats(bytes: Bytes): Float32Array {
  const halves = bytes.read(new Uint16Array(bytes.size / 2));
  return new Float32Array(Uint32Array.from(halves, (bits) => bits << 16).buffer);
}

/** Rounds, and returns the values as they now stand. */
export function writeBfloats(bytes: Bytes, values: Float32Array): Float32Array {
  const words = new Uint32Array(values.buffer, values.byteOffset, values.length);
  bytes.write(Uint16Array.from(words, (bits) => (bits + 0x8000) >>> 16));
  return readBfloats(bytes);
}
