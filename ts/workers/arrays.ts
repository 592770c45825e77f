// Native arrays as lists of objects. The reader knows an array's shape from the rest of its message, and so each piece's size.
import { z } from 'zod';
import { mapAtOnce } from '../common/concurrency.js';
import { megabytes } from '../common/display.js';
import { LowbitError } from '../common/errors.js';
import { evenSpans } from '../common/spans.js';
import { type Bytes, type Matrix, usableMemory } from '../native/memory.js';
import type { Objects } from './objects.js';
import { hash, MOST_OBJECT_BYTES } from './protocol.js';

export type Sink = Pick<Objects, 'put'>;
export type Source = Pick<Objects, 'get'>;

const OBJECTS_IN_TRANSIT = 4;

export const pieces = z.array(hash).max(2 ** 14);

/** Of a symmetric matrix only the lower half travels. */
type Extent = 'whole' | 'lower';

export class InvalidMessage extends LowbitError {}

export function invalidMessage(fault: string): LowbitError {
  return new InvalidMessage('INVALID_ARGUMENT', `A task's message is not valid: ${fault}.`);
}

export const floatType = z.enum(['F32', 'F16', 'BF16']);

export const FLOAT_BYTES = { F32: 4, F16: 2, BF16: 2 } as const;

export function requireRoom(bytes: number): void {
  if (bytes > usableMemory())
    throw new LowbitError(
      'OUT_OF_MEMORY',
      `The task needs ${megabytes(bytes)}, and this machine has ${megabytes(usableMemory())}.`,
    );
}

/** The runs of native memory that each piece is made of. */
function piecesOf(array: Bytes | Matrix, extent: Extent): Bytes[][] {
  if ('size' in array)
    return evenSpans(array.size, MOST_OBJECT_BYTES).map(({ first, count }) => [array.range(first, count)]);
  const rowsEach = Math.max(1, Math.floor(MOST_OBJECT_BYTES / 4 / array.columns));
  const rowAt = (row: number): Bytes =>
    array
      .rowRange(row, 1)
      .columnRange(0, extent === 'lower' ? row + 1 : array.columns)
      .asBytes();
  return evenSpans(array.rows, rowsEach).map(({ first, count }) =>
    Array.from({ length: count }, (_, row) => rowAt(first + row)),
  );
}

function sizeOf(runs: readonly Bytes[]): number {
  return runs.reduce((sum, { size }) => sum + size, 0);
}

/** Several objects travel at once, since a store mostly waits. */
export function inTransit<Item, Result>(
  items: readonly Item[],
  move: (item: Item, index: number) => Promise<Result>,
): Promise<Result[]> {
  return mapAtOnce(items, OBJECTS_IN_TRANSIT, move);
}

export function putArray(sink: Sink, array: Bytes | Matrix, extent: Extent = 'whole'): Promise<string[]> {
  return inTransit(piecesOf(array, extent), async (runs) => {
    const bytes = Buffer.allocUnsafe(sizeOf(runs));
    let at = 0;
    for (const run of runs) run.read(bytes.subarray(at, (at += run.size)));
    return sink.put(bytes);
  });
}

export async function fillArray<Native extends Bytes | Matrix>(
  source: Source,
  hashes: readonly string[],
  array: Native,
  extent: Extent = 'whole',
): Promise<Native> {
  const all = piecesOf(array, extent);
  if (all.length !== hashes.length) throw invalidMessage('an array has the wrong number of pieces');
  await inTransit(all, async (runs, index) => {
    const bytes = await source.get(hashes[index]!);
    if (bytes.length !== sizeOf(runs)) throw invalidMessage('an array has the wrong size');
    let at = 0;
    for (const run of runs) run.write(bytes.subarray(at, (at += run.size)));
  });
  return array;
}

export function putFloats(sink: Sink, { buffer, byteOffset, byteLength }: Float32Array): Promise<string> {
  return sink.put(new Uint8Array(buffer, byteOffset, byteLength));
}

export async function getFloats(source: Source, own: string, length?: number): Promise<Float32Array> {
  const bytes = await source.get(own);
  if (bytes.length % 4 !== 0 || bytes.length !== 4 * (length ?? bytes.length / 4))
    throw invalidMessage('a vector has the wrong size');
  // The copy is aligned, wherever the bytes lay.
  const floats = new Float32Array(new Uint8Array(bytes).buffer);
  if (!floats.every(Number.isFinite)) throw invalidMessage('a vector is not finite');
  return floats;
}

export function putJson(sink: Sink, value: object): Promise<string> {
  return sink.put(Buffer.from(JSON.stringify(value)));
}

const MOST_JSON_BYTES = 2 ** 22;

/** The value as it was sent, whose keys keep their order. */
export async function getJson<Value>(source: Source, own: string, schema: z.ZodType<Value>): Promise<Value> {
  const bytes = await source.get(own);
  if (bytes.length > MOST_JSON_BYTES) throw invalidMessage('it is too long');
  let value: unknown;
  try {
    value = JSON.parse(Buffer.from(bytes).toString());
  } catch {
    throw invalidMessage('it is not JSON');
  }
  const [issue] = schema.safeParse(value).error?.issues ?? [];
  if (issue) throw invalidMessage(`${issue.path.join('.')}: ${issue.message}`.slice(0, 300));
  return value as Value;
}
