// What a packed layer computes on sample inputs, and how far that is from the float layer.
import { type PackedLayer, sliceLayer } from '../formats/packed-layer.js';
import type { Engine } from '../native/engine.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import type { Batch } from '../runtime/batch.js';
import { Arena, StagePass } from '../runtime/gradients.js';
import { type EmbedNode, Graph, type LinearNode } from '../runtime/graph.js';
import { linearPlan } from '../runtime/packed-matrix.js';
import { layersInMemory, loadPackedLayer, loadParameters, residentBytes } from '../runtime/parameters.js';
import { type ModelJob, readFloatRows } from '../runtime/tensors.js';
import { WeightPieces } from './weight-pieces.js';

/** Some output channels from `first`, with a row for each token. The user may overwrite them. */
export interface OutputErrors {
  first: number;
  /** Of the packed layer. */
  outputs: Matrix;
  /** The float layer's outputs, less those. */
  errors: Matrix;
}

/** A piece at a time, in memory that the next one overwrites. */
export async function* productErrors(
  engine: Engine,
  scope: Scope,
  pieces: WeightPieces,
  packed: PackedLayer,
  sample: Matrix,
): AsyncGenerator<OutputErrors> {
  const room = [0, 1].map(() => scope.spreadMatrix(sample.rows, pieces.size));
  for await (const { first, count, weights } of pieces.all()) {
    const [outputs, errors] = room.map((matrix) => matrix.columnRange(0, count)) as [Matrix, Matrix];
    await withScope(async (temporary) => {
      const own = sliceLayer(packed, first, count);
      const layer = await loadPackedLayer(engine, temporary, own, temporary.bytes(residentBytes(own.layout)));
      const plan = linearPlan(temporary, [layer]).handle;
      await Promise.all([
        engine.run('runPlan', { plan, rows: sample.rows, ports: [sample, outputs] }),
        engine.run('multiply', { left: sample, right: weights, output: errors }),
        engine.run('combine', { a: 1, x: errors, b: -1, y: outputs, output: errors }),
      ]);
    });
    yield { first, outputs, errors };
  }
}

/** Of the rows that a batch looks up in a table. */
async function lookupErrors(
  { engine, model, signal }: ModelJob,
  scope: Scope,
  { layer, index }: EmbedNode,
  packed: PackedLayer,
  batch: Batch,
): Promise<OutputErrors> {
  const graph = new Graph();
  const stage = { graph, output: graph.embed(layer, index) };
  const rows = batch.tokens.length;
  const lookUp = (layers: [string, PackedLayer][]): Promise<Matrix> =>
    withScope(async (temporary) => {
      const source = layersInMemory(new Map(layers));
      const pass = new StagePass(
        engine,
        stage,
        new Arena(temporary, rows, 0),
        undefined,
        scope.spreadMatrix(rows, layer.inputs),
      );
      await pass.forward(await loadParameters(engine, temporary, model, graph, { source, signal }), batch);
      return pass.output;
    });
  const [outputs, errors] = [await lookUp([[layer.name, packed]]), await lookUp([])];
  await engine.run('combine', { a: 1, x: errors, b: -1, y: outputs, output: errors });
  return { first: 0, outputs, errors };
}

/** Of one use of a layer, in a pass of the float model that has gone forward. */
export async function* errorsAt(
  job: ModelJob,
  scope: Scope,
  node: EmbedNode | LinearNode,
  packed: PackedLayer,
  pass: StagePass,
  batch: Batch,
): AsyncGenerator<OutputErrors> {
  if (node.kind === 'embed') return yield await lookupErrors(job, scope, node, packed, batch);
  const rows = await readFloatRows(job.engine, scope, job.model.checkpoint, node.layer);
  const pieces = new WeightPieces(job, scope, rows, batch.tokens.length);
  yield* productErrors(job.engine, scope, pieces, packed, pass.valueOf(node.operands[0]!));
}
