// The errors of a packed layer where the float model uses it: in a product, or as a table that is looked up.
import type { PackedLayer } from '../../formats/packed-layer.js';
import { type Matrix, type Scope, withScope } from '../../native/memory.js';
import { Arena } from '../../runtime/arena.js';
import type { Batch } from '../../runtime/batch.js';
import { readFloatRows } from '../../runtime/float-weights.js';
import { StagePass } from '../../runtime/stage-pass.js';
import { type EmbedNode, Graph, type LinearNode } from '../../runtime/graph.js';
import { layersInMemory, loadParameters } from '../../runtime/parameters.js';
import type { ModelJob } from '../../runtime/tensors.js';
import { type OutputErrors, productErrors } from '../../solve/product-errors.js';
import { WeightPieces } from '../../solve/weight-pieces.js';

/** Of the rows that a batch looks up in a table. */
async function lookupErrors(
  { engine, model, signal }: ModelJob,
  scope: Scope,
  node: EmbedNode,
  packed: PackedLayer,
  batch: Batch,
): Promise<OutputErrors> {
  const graph = new Graph();
  const { layer } = node;
  const stage = { graph, output: graph.append(node, [], node.width) };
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
): AsyncGenerator<OutputErrors> {
  const { batch } = pass;
  if (node.kind === 'embed') return yield await lookupErrors(job, scope, node, packed, batch);
  const rows = await readFloatRows(job.engine, scope, job.model.checkpoint, node.layer);
  const inputs = pass.valueOf(node.operands[0]!);
  yield* productErrors(job.engine, scope, new WeightPieces(job, scope, rows, inputs.rows), packed, inputs);
}
