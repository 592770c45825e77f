// A solve's request or result as bytes. Large arrays stay apart from the JSON, so that each can travel by itself.
import { Bytes, Matrix, type Scope } from '../native/memory.js';
import type { SolveRequest, SolveResult } from './request.js';

export interface Message {
  json: string;
  arrays: Uint8Array[];
}

/** What stands in the JSON for an array. */
type Reference = { array: number } & (
  { kind: 'bytes' | 'floats' } | { kind: 'matrix'; rows: number; columns: number }
);

export function toMessage(value: SolveRequest | SolveResult): Message {
  const arrays: Uint8Array[] = [];
  const added = ({ buffer, byteOffset, byteLength }: ArrayBufferView): number =>
    arrays.push(new Uint8Array(buffer, byteOffset, byteLength)) - 1;
  const referenceTo = (field: unknown): Reference | undefined => {
    if (field instanceof Float32Array) return { kind: 'floats', array: added(field) };
    if (field instanceof Bytes)
      return { kind: 'bytes', array: added(field.read(new Uint8Array(field.size))) };
    if (field instanceof Matrix)
      return { kind: 'matrix', array: added(field.read()), rows: field.rows, columns: field.columns };
    return undefined;
  };
  return { json: JSON.stringify(value, (_, field) => referenceTo(field) ?? field), arrays };
}

/** For a message that `toMessage` made: nothing is checked. Native memory belongs to `scope`. */
export function fromMessage<Value extends SolveRequest | SolveResult>(
  scope: Scope,
  { json, arrays }: Message,
): Value {
  return JSON.parse(json, (_, field: Reference | null) => {
    if (field?.array === undefined) return field;
    const bytes = arrays[field.array]!;
    if (field.kind === 'bytes') return scope.copyOf(bytes);
    // The copy is aligned, wherever the bytes lay.
    const floats = new Float32Array(new Uint8Array(bytes).buffer);
    return field.kind === 'matrix' ? scope.spreadMatrix(field.rows, field.columns).write(floats) : floats;
  });
}
