// An ordinary FP32 checkpoint of the weights that the codes stand for.
import type { TensorSource } from '../io/checkpoint-writer.js';
import { layerFoldings, type Folding } from '../models/rotated.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import { type Layer, wholeGraph, withoutExperts } from '../runtime/graph.js';
import { uploadTransform, wholeRotation } from '../runtime/input-transform.js';
import { ownLayers, type Stage } from '../runtime/stage.js';
import { type FloatLayer, readFloatLayer, readFloatVector, transposed } from './float-layer.js';
import { floatTensor, folderPlan } from './folder.js';
import { fusedExperts, fusesExperts } from './fused-experts.js';
import { cannotHold, type ExportJob, type ExportPlan, requantize, warnOfCache } from './target.js';

const NAME = 'A float checkpoint';

/** A rotation of the heads stays in the weights, where it changes no output. One of the residual stream must be turned back. */
function checkRotation({ model }: ExportJob): void {
  const { described, manifest } = model;
  if (!manifest?.rotation?.width) return;
  if (manifest.rotation.width > described.width)
    throw cannotHold(
      NAME,
      model,
      'its residual stream was widened',
      requantize('"rotation": { "expansion": 0 }'),
    );
  // The mean that rounding puts into the residual stream reaches the readers here, and a LayerNorm would take it off.
  if (layerFoldings(described, manifest.rotation, 0).some(({ writes }) => writes?.centered)) {
    const reason = 'its rotated residual stream has replaced every LayerNorm';
    throw cannotHold(NAME, model, reason, requantize('"rotation": { "stream": false }'));
  }
}

/** Whether corrections call for biases that the model lacks. Only Llama's config can add them. */
function needsBiases({ model }: ExportJob, layers: readonly Layer[]): boolean {
  const lacking = layers.filter(({ name, bias }) => !bias && model.manifest?.layers[name]?.correction);
  const refused = lacking.find(
    ({ role }) => role !== 'block' || model.checkpoint.config.model_type !== 'llama',
  );
  if (!refused) return lacking.length > 0;
  const reason = `"${refused.name}" has no bias to take its correction`;
  throw cannotHold(NAME, model, reason, requantize('"afterwards": { "correction": "none" }'));
}

/** Readers of a rotated residual stream are W R', and its writers R W. */
async function turnBack(
  job: ExportJob,
  { norm, writes }: Folding,
  { weights, bias }: FloatLayer,
): Promise<void> {
  await withScope(async (scope) => {
    const turn = (values: Matrix): Promise<unknown> => {
      const transform = uploadTransform(
        scope,
        wholeRotation(values.columns, job.model.manifest!.seed),
        'weights',
      )!;
      return job.engine.run('transformRows', { values, transform, reverse: true });
    };
    if (norm) await turn(weights);
    if (!writes) return;
    const input = await transposed(job, scope, weights);
    await Promise.all([turn(input), turn(bias)]);
    await job.engine.run('transpose', { input, output: weights });
  });
}

async function stageTensors(
  job: ExportJob,
  scope: Scope,
  stage: Stage,
  foldings: readonly Folding[],
  addsBiases: boolean,
): Promise<TensorSource[]> {
  const fuses = fusesExperts(job.model);
  const tensors = fuses ? await fusedExperts(job, scope, stage) : [];
  const graph = fuses ? withoutExperts(stage.graph) : stage.graph;
  for (const layer of ownLayers({ ...stage, graph })) {
    const folding = foldings.find(({ source }) => source.name === layer.name);
    const floats = await readFloatLayer(job, scope, folding?.rotated ?? layer);
    if (folding) await turnBack(job, folding, floats);
    const stored = layer.transposed ? await transposed(job, scope, floats.weights) : floats.weights;
    tensors.push(floatTensor(`${layer.name}.weight`, [stored.rows, stored.columns], stored));
    if (layer.bias || (addsBiases && layer.role === 'block'))
      tensors.push(floatTensor(`${layer.name}.bias`, [layer.outputs], floats.bias));
  }
  for (const [name, { shape, borrowed }] of graph.smallTensors()) {
    if (borrowed || tensors.some((tensor) => tensor.name === name)) continue;
    // Such a norm's weight has moved into the layers that read it.
    const folded = foldings.find(({ norm }) => norm?.weight === name)?.norm;
    const values = folded
      ? scope.vector(new Float32Array(shape[0]!).fill(folded.plusOne ? 0 : 1))
      : await readFloatVector(job, scope, name);
    tensors.push(floatTensor(name, shape, values));
  }
  return tensors;
}

function bareClasses({ architectures }: Record<string, unknown>): string[] | undefined {
  if (!Array.isArray(architectures)) return undefined;
  return architectures.map((name) =>
    String(name)
      .replace(/^(Gemma[34]|Qwen3_5(?:Moe)?)For/, '$1TextFor')
      .replace(/For[A-Z]\w*$/, 'Model'),
  );
}

export async function safetensors(job: ExportJob): Promise<ExportPlan> {
  const { described, manifest, checkpoint } = job.model;
  const layers = wholeGraph(described).graph.layers();
  checkRotation(job);
  const addsBiases = needsBiases(job, layers);
  if (
    manifest?.attention ||
    Object.values(manifest?.layers ?? {}).some(({ activations }) => activations !== 'float')
  )
    job.warn(
      'The model rounds its activations. The export holds its weights alone, so it scores a little better.',
    );
  warnOfCache(job);

  const changes = {
    dtype: 'float32',
    torch_dtype: checkpoint.config.torch_dtype && 'float32',
    ...(addsBiases && { attention_bias: true, mlp_bias: true }),
    // No head but a classifier's was kept.
    ...(described.kind === 'encoder' &&
      !described.classifier && { architectures: bareClasses(checkpoint.config) }),
  };
  const bytes = layers.reduce((sum, { outputs, inputs }) => sum + 4 * outputs * inputs, 0);
  return folderPlan(job, bytes, changes, (scope, stage, index) => {
    const isDecoderLayer = index > 0 && index <= described.depth;
    const foldings =
      manifest?.rotation && isDecoderLayer ? layerFoldings(described, manifest.rotation, index - 1) : [];
    return stageTensors(job, scope, stage, foldings, addsBiases);
  });
}
