// Each packed layer against its float one, on the same inputs, so that no layer is blamed for those before it.
import { formatOf, reportModel } from '../models/inspect.js';
import type { OpenedModel } from '../models/open.js';
import type { Engine } from '../native/engine.js';
import { type Matrix, withScope } from '../native/memory.js';
import { errorsAt } from '../pipeline/size/layer-errors.js';
import { batchOf } from '../runtime/batch.js';
import { Arena, arenaWidths, StagePass } from '../runtime/gradients.js';
import { loadParameters } from '../runtime/parameters.js';
import { computes, ownLayers, stagesOf } from '../runtime/stage.js';
import { type Checkpointed, type ModelJob, packedLayout, readPackedLayer } from '../runtime/tensors.js';
import type { OutputErrors } from '../solve/product-errors.js';
import type { ComparedLayer } from './comparison.js';

/** Without the first token, whose outputs can be hundreds of times the others'. */
async function relativeError(engine: Engine, pieces: AsyncIterable<OutputErrors>): Promise<number> {
  const squares = async (all: Matrix): Promise<number> =>
    (await engine.run('sumOfSquares', { values: all.rowRange(1, all.rows - 1) }))[0]!;
  let [noise, signal] = [0, 0];
  for await (const { outputs, errors } of pieces) {
    await engine.run('combine', { a: 1, x: outputs, b: 1, y: errors, output: outputs });
    noise += await squares(errors);
    signal += await squares(outputs);
  }
  return signal > 0 ? Math.sqrt(noise / signal) : 0;
}

/** The job's model is the float one, rotated as the packed one is. `window` has at least 2 tokens. */
export function compareLayers(
  job: ModelJob<Checkpointed>,
  quantized: OpenedModel,
  window: Int32Array,
): Promise<ComparedLayer[]> {
  const { engine, model, signal } = job;
  const batch = batchOf([window]);
  const errors = new Map<string, number>();
  return withScope(async (scope) => {
    const hidden = scope.spreadMatrix(window.length, model.architecture.width);
    for (const stage of stagesOf(model.architecture).filter(computes)) {
      await withScope(async (own) => {
        const arena = new Arena(own, window.length, arenaWidths(stage).values);
        const output = own.spreadMatrix(window.length, stage.output.width);
        const pass = new StagePass(engine, stage, arena, stage.input && hidden, output);
        await withScope(async (loaded) =>
          pass.forward(await loadParameters(engine, loaded, model, stage.graph, { signal }), batch),
        );
        for (const node of stage.graph.nodes) {
          if (!('layer' in node) || !ownLayers(stage).includes(node.layer)) continue;
          const layout = packedLayout(quantized, node.layer);
          if (!layout) continue;
          await withScope(async (one) => {
            const packed = await readPackedLayer(
              one,
              quantized.checkpoint,
              node.layer,
              layout,
              quantized.manifest!.seed,
            );
            errors.set(
              node.layer.name,
              await relativeError(engine, errorsAt(job, one, node, packed, pass, batch)),
            );
          });
        }
        if (output.columns === hidden.columns)
          await engine.run('combine', { a: 1, x: output, output: hidden });
      });
    }
    return reportModel(quantized).layers.map((layer) => ({
      name: layer.name,
      format: formatOf(layer),
      bitsPerWeight: layer.bitsPerWeight,
      error: errors.get(layer.name) ?? 0,
    }));
  });
}
