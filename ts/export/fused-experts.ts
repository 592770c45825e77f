// Experts in one tensor for each kind of layer, as ts/models/expert-tensors.ts reads them.
import type { TensorSource } from '../io/checkpoint-writer.js';
import type { OpenedModel } from '../models/open.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import type { Layer } from '../runtime/graph.js';
import type { Stage } from '../runtime/stage.js';
import { readFloatLayer } from './float-layer.js';
import { floatTensor } from './folder.js';
import type { ExportJob } from './target.js';

/** transformers reads the others' experts apart too. */
export function fusesExperts({ checkpoint }: OpenedModel): boolean {
  return ['gpt_oss', 'gemma4_text'].includes(checkpoint.config.model_type as string);
}

/** `layers` has each expert's layers of one kind: its gate and its way up, or its way down. */
async function fused(
  job: ExportJob,
  scope: Scope,
  name: string,
  layers: readonly Layer[][],
): Promise<TensorSource[]> {
  const { engine, model } = job;
  const alternates = model.checkpoint.config.model_type === 'gpt_oss';
  const [{ outputs: each, inputs, bias }, kinds] = [layers[0]![0]!, layers[0]!.length];
  const outputs = kinds * each;
  const [height, width] = alternates ? [inputs, outputs] : [outputs, inputs];
  const [all, biases] = [scope.matrix(layers.length * height, width), scope.matrix(layers.length, outputs)];
  const order = Int32Array.from({ length: outputs }, (_, row) =>
    alternates ? (row % kinds) * each + Math.floor(row / kinds) : row,
  );
  for (const [expert, own] of layers.entries()) {
    await withScope(async (temporary) => {
      const [stacked, shifts] = [temporary.matrix(outputs, inputs), temporary.matrix(kinds, each)];
      for (const [kind, layer] of own.entries()) {
        const floats = await readFloatLayer(job, temporary, layer);
        await engine.run('combine', { a: 1, x: floats.weights, output: stacked.rowRange(kind * each, each) });
        shifts.rowRange(kind, 1).write(floats.bias.read());
      }
      const output = all.rowRange(expert * height, height);
      const ordered: Matrix = alternates ? temporary.matrix(outputs, inputs) : output;
      await engine.run('gather', { input: stacked, rows: order, output: ordered });
      if (alternates) await engine.run('transpose', { input: ordered, output });
      const values = shifts.read();
      biases.rowRange(expert, 1).write(Float32Array.from(order, (row) => values[row]!));
    });
  }
  const weights = floatTensor(name, [layers.length, height, width], all);
  return bias ? [weights, floatTensor(`${name}_bias`, [layers.length, outputs], biases)] : [weights];
}

export async function fusedExperts(job: ExportJob, scope: Scope, { graph }: Stage): Promise<TensorSource[]> {
  const tensors: TensorSource[] = [];
  for (const { experts } of graph.nodesOf('experts')) {
    const layers = experts.map((expert) => expert.graph.layers());
    const home = layers[0]![0]!.siblings!.split('.*.')[0]!;
    tensors.push(
      ...(await fused(
        job,
        scope,
        `${home}.gate_up_proj`,
        layers.map((own) => own.slice(0, 2)),
      )),
      ...(await fused(
        job,
        scope,
        `${home}.down_proj`,
        layers.map((own) => own.slice(2)),
      )),
    );
  }
  return tensors;
}
