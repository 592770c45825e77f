// A checkpoint in which some tensors are computed as they are read.
import { setImmediate } from 'node:timers/promises';
import { byteLength, CHUNK_BYTES } from '../io/safetensors.js';
import type { TensorStore } from '../io/tensor-store.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';

export interface DerivedTensor {
  shape: readonly number[];
  /** Gives its values, in rows without gaps. */
  compute(scope: Scope): Promise<Matrix>;
}

/** They are F32, and replace any of the same name. */
export function withDerivedTensors(
  source: TensorStore,
  derived: ReadonlyMap<string, DerivedTensor>,
): TensorStore {
  const { folder } = source;
  const tensors = new Map(source.tensors);
  for (const [name, { shape }] of derived) {
    const form = { dtype: 'F32', shape };
    tensors.set(name, {
      name,
      ...form,
      bytes: byteLength(form),
      file: source.tensors.get(name)?.file ?? folder,
    });
  }
  const read: TensorStore['read'] = (name, consume) =>
    withScope(async (scope) => {
      const bytes = (await derived.get(name)?.compute(scope))?.asBytes();
      if (!bytes) return source.read(name, consume);
      const chunk = new Uint8Array(Math.min(CHUNK_BYTES, bytes.size));
      for (let first = 0; first < bytes.size; first += chunk.length) {
        consume(bytes.read(chunk.subarray(0, bytes.size - first), first), first);
        await setImmediate();
      }
    });
  return { folder, tensors, read };
}
