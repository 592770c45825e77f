// bfloat16 is the upper half of a float.
import type { Bytes } from '../native/memory.js';

export function readBfloats(bytes: Bytes): Float32Array {
  const halves = bytes.read(new Uint16Array(bytes.size / 2));
  return new Float32Array(new Uint32Array(halves).map((bits) => bits << 16).buffer);
}

export function roundToBfloats(values: Float32Array): Float32Array {
  const words = new Uint32Array(values.buffer, values.byteOffset, values.length);
  return new Float32Array(words.map((bits) => (bits + 0x8000) & 0xffff0000).buffer);
}

/** Rounds, and returns the values as they now stand. */
export function writeBfloats(bytes: Bytes, values: Float32Array): Float32Array {
  const rounded = roundToBfloats(values);
  bytes.write(new Uint16Array(new Uint32Array(rounded.buffer).map((bits) => bits >>> 16)));
  return rounded;
}
