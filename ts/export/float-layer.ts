// A saved layer as the floats that it stands for.
import { setImmediate } from 'node:timers/promises';
import { readBfloats } from '../codecs/bfloat.js';
import { evenSpans } from '../common/spans.js';
import { sliceLayer } from '../formats/packed-layer.js';
import { pieceRows } from '../formats/shape.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import { readFloatRows } from '../runtime/float-weights.js';
import type { Layer } from '../runtime/graph.js';
import { dequantize } from '../runtime/packed-matrix.js';
import { loadPackedLayer, residentBytes } from '../runtime/loaded-layer.js';
import { packedLayout, readPackedLayer, readVector } from '../runtime/tensors.js';
import type { ExportJob } from './target.js';

export interface FloatLayer {
  /** [outputs, inputs], with the transforms of its input undone. */
  weights: Matrix;
  /** With any correction. Zeros if the layer has none. */
  bias: Matrix;
}

export function readFloatVector({ engine, model }: ExportJob, scope: Scope, name: string): Promise<Matrix> {
  return readVector(engine, scope, model.checkpoint, model.checkpoint.tensors.get(name)!);
}

export async function readFloatLayer(job: ExportJob, scope: Scope, layer: Layer): Promise<FloatLayer> {
  const { engine, model, signal } = job;
  const weights = scope.matrix(layer.outputs, layer.inputs);
  const bias = layer.bias
    ? await readFloatVector(job, scope, `${layer.name}.bias`)
    : scope.matrix(1, layer.outputs);
  await withScope(async (temporary) => {
    const layout = packedLayout(model, layer);
    if (!layout) return (await readFloatRows(engine, temporary, model.checkpoint, layer)).read(0, weights);
    const packed = await readPackedLayer(temporary, model.checkpoint, layer, layout, model.manifest!.seed);
    for (const { first, count } of evenSpans(layer.outputs, pieceRows(layer))) {
      signal?.throwIfAborted();
      await withScope(async (own) => {
        const piece = sliceLayer(packed, first, count);
        const loaded = await loadPackedLayer(engine, own, piece, own.bytes(residentBytes(piece.layout)));
        weights.rowRange(first, count).write(dequantize(loaded).data);
      });
      await setImmediate();
    }
    const changes = packed.parts.bias_correction && readBfloats(packed.parts.bias_correction);
    if (changes) bias.write(bias.read().map((value, output) => value + changes[output]!));
  });
  return { weights, bias };
}

export async function transposed({ engine }: ExportJob, scope: Scope, input: Matrix): Promise<Matrix> {
  const output = scope.matrix(input.columns, input.rows);
  await engine.run('transpose', { input, output });
  return output;
}
