// A solve's result as objects in the store, and back.
import { z } from 'zod';
import { encodingSchema } from '../formats/manifest.js';
import { allocateLayer, layoutFault } from '../formats/packed-layer.js';
import type { Scope } from '../native/memory.js';
import type { SolveResult } from '../solve/request.js';
import {
  fillArray,
  getJson,
  invalidMessage,
  pieces,
  putArray,
  putJson,
  type Sink,
  type Source,
} from './arrays.js';

const resultSchema = z.strictObject({
  layout: encodingSchema.extend({ outputs: z.int(), inputs: z.int() }),
  parts: z.record(z.string(), pieces),
  warnings: z.array(z.string().max(8192)).max(16),
});

export async function putResult(sink: Sink, { packed, warnings }: SolveResult): Promise<string> {
  const parts: Record<string, string[]> = {};
  for (const [name, bytes] of Object.entries(packed.parts)) parts[name] = await putArray(sink, bytes);
  return putJson(sink, { layout: packed.layout, parts, warnings });
}

/** Its parts belong to `scope`. */
export async function getResult(
  source: Source,
  scope: Scope,
  own: string,
  weights: { outputs: number; inputs: number },
  seed: number,
): Promise<SolveResult> {
  const { layout, parts, warnings } = await getJson(source, own, resultSchema);
  const fault =
    layout.outputs === weights.outputs && layout.inputs === weights.inputs
      ? layoutFault(layout)
      : 'it is of another layer';
  if (fault) throw invalidMessage(fault);
  const packed = allocateLayer(scope, layout, seed);
  for (const [name, bytes] of Object.entries(packed.parts)) await fillArray(source, parts[name] ?? [], bytes);
  return { packed, warnings };
}
