// An export that is a Hugging Face folder, with a shard for each stage.
import { CheckpointWriter, type TensorSource } from '../io/checkpoint-writer.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import { tensorSource } from '../pipeline/stage-writer.js';
import { type Stage, stagesOf } from '../runtime/stage.js';
import type { ExportJob, ExportPlan } from './target.js';

/** `values` has no gaps between its rows. */
export function floatTensor(name: string, shape: readonly number[], values: Matrix): TensorSource {
  return tensorSource({ name, dtype: 'F32', shape }, values.asBytes());
}

/** `changes` go into the config. `tensorsOf` is given the stages of the model as its config describes it. */
export function folderPlan(
  { model, onProgress, signal }: ExportJob,
  diskBytes: number,
  changes: Record<string, unknown>,
  tensorsOf: (scope: Scope, stage: Stage, index: number) => Promise<TensorSource[]>,
): ExportPlan {
  const write: ExportPlan['write'] = async (staging) => {
    const writer = new CheckpointWriter(staging, model.checkpoint);
    const stages = stagesOf(model.described);
    onProgress?.({ stage: 'export', done: 0, total: stages.length });
    for (const [index, stage] of stages.entries()) {
      signal?.throwIfAborted();
      await withScope(async (scope) => {
        const tensors = await tensorsOf(scope, stage, index);
        if (tensors.length > 0) await writer.addShard(index, tensors);
      });
      onProgress?.({ stage: 'export', done: index + 1, total: stages.length });
    }
    await writer.finish({ ...model.checkpoint.config, quantization_config: undefined, ...changes });
    return writer.bytes;
  };
  return { kind: 'folder', diskBytes, write };
}
