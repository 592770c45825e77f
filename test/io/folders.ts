import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { Checkpoint } from '../../ts/io/checkpoint.js';
import { tempFolder } from '../support/temp.js';

export function bytesOf(content: unknown) {
  if (Buffer.isBuffer(content)) return content;
  return Buffer.from(typeof content === 'string' ? content : JSON.stringify(content));
}

/** A temporary folder of these files. Content that is neither bytes nor text is written as JSON. */
export function folderOf(files: Record<string, unknown>) {
  const folder = tempFolder();
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), bytesOf(content));
  }
  return folder;
}

export function fileOf(name: string, content: unknown) {
  return join(folderOf({ [name]: content }), name);
}

export function safetensorsOf(header: unknown, data: Uint8Array = Buffer.alloc(0)) {
  const json = bytesOf(header);
  const length = Buffer.alloc(8);
  length.writeBigUInt64LE(BigInt(json.length));
  return Buffer.concat([length, json, data]);
}

/** A safetensors file of U8 vectors. */
export function vectorsOf(vectors: Record<string, ArrayLike<number>>) {
  let end = 0;
  const entries = Object.entries(vectors).map(([name, { length }]) => [
    name,
    { dtype: 'U8', shape: [length], data_offsets: [end, (end += length)] },
  ]);
  const data = Buffer.concat(Object.values(vectors).map((values) => Uint8Array.from(values)));
  return safetensorsOf(Object.fromEntries(entries), data);
}

export async function readAll(checkpoint: Checkpoint, name: string) {
  const bytes = Buffer.alloc(checkpoint.tensors.get(name)!.bytes);
  await checkpoint.read(name, (chunk, offset) => bytes.set(chunk, offset));
  return bytes;
}

/** The ways Windows tools save a text. */
export const ENCODINGS = {
  'UTF-8': (text: string) => Buffer.from(text),
  'UTF-8 with a mark': (text: string) => Buffer.from(`\ufeff${text}`),
  'UTF-16LE': (text: string) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  'UTF-16BE': (text: string) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
  CRLF: (text: string) => Buffer.from(text.replaceAll('\n', '\r\n')),
};
