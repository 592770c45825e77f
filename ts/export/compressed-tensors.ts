// The pack-quantized form of compressed-tensors, for vLLM and transformers. Its words of codes are our rows of bits,
// padded. Its zero points are packed down the outputs, and its groups must divide the inputs.
import { readBitRows } from '../codecs/bit-rows.js';
import type { PackedLayer, PackedLayout } from '../formats/packed-layer.js';
import { groupCount } from '../formats/shape.js';
import { FORMATS } from '../formats/table.js';
import type { TensorSource } from '../io/checkpoint-writer.js';
import { type Scope, withScope } from '../native/memory.js';
import { tensorSource } from '../pipeline/stage-writer.js';
import { type Layer, wholeGraph } from '../runtime/graph.js';
import { ownLayers, type Stage } from '../runtime/stage.js';
import { layerTensors, packedLayout, readBytes, readPackedLayer, vectorTensors } from '../runtime/tensors.js';
import { readFloatLayer } from './float-layer.js';
import { floatTensor, folderPlan } from './folder.js';
import {
  cannotHold,
  type ExportJob,
  type ExportPlan,
  extraAroundProduct,
  extraBetweenLayers,
  requantize,
  warnOfCache,
} from './target.js';

const NAME = 'compressed-tensors';

function greatestDivisor(a: number, b: number): number {
  return b === 0 ? a : greatestDivisor(b, a % b);
}

/** Where the last group is short, every group is cut into equal parts that repeat its scale. */
function evenGroupSize({ groupSize, inputs }: PackedLayout): number {
  return greatestDivisor(groupSize, inputs);
}

/** The decoder layers' packed layers, by name. */
function checkedLayouts({ model }: ExportJob, layers: readonly Layer[]): Map<string, PackedLayout> {
  const refuse = (reason: string, remedy = requantize('the recipe w4a16')): never => {
    throw cannotHold(NAME, model, reason, remedy);
  };
  if (model.architecture.kind !== 'decoder') refuse('it is an encoder', 'Export it as safetensors.');
  if (layers.some((layer) => layer.transposed))
    refuse("that library cannot load GPT-2's Conv1D layers", 'Export it as gguf or safetensors.');
  const between = extraBetweenLayers(model);
  if (between) refuse(between);
  const layouts = new Map<string, PackedLayout>();
  for (const layer of layers) {
    const layout = packedLayout(model, layer);
    if (!layout) continue;
    const { format, bits } = layout;
    const staysPacked = layer.role === 'block';
    if (staysPacked && !FORMATS[format].compressedTensorsBits?.includes(bits))
      refuse(`"${layer.name}" has ${bits}-bit ${format} weights, which would be rounded again`);
    // A table is written as floats, in which its transforms are undone.
    const around = extraAroundProduct(
      staysPacked ? layout : { ...layout, smoothing: false, hadamard: false },
    );
    if (around) refuse(`"${layer.name}" ${around}`);
    if (staysPacked) layouts.set(layer.name, layout);
  }
  return layouts.size > 0 ? layouts : refuse('its decoder layers are floats');
}

async function isSymmetric(
  { model }: ExportJob,
  layouts: ReadonlyMap<string, PackedLayout>,
): Promise<boolean> {
  for (const [name, layout] of layouts) {
    const { bytes } = model.checkpoint.tensors.get(`${name}.zeros`)!;
    const zeros = await withScope(async (scope) =>
      readBitRows(
        await readBytes(model.checkpoint, `${name}.zeros`, scope.bytes(bytes)),
        groupCount(layout),
        layout.bits,
      ),
    );
    if (zeros.some((zero) => zero !== 2 ** (layout.bits - 1))) return false;
  }
  return true;
}

function packedTensors(
  scope: Scope,
  name: string,
  { layout, parts }: PackedLayer,
  symmetric: boolean,
): TensorSource[] {
  const { outputs, inputs, bits, groupSize } = layout;
  const [size, ownGroups] = [evenGroupSize(layout), groupCount(layout)];
  const groups = inputs / size;
  const source = (at: number): number =>
    Math.floor(at / groups) * ownGroups + Math.floor(((at % groups) * size) / groupSize);
  const tensor = (part: string, dtype: string, shape: number[], values: ArrayBufferView): TensorSource =>
    tensorSource({ name: `${name}.weight_${part}`, dtype, shape }, scope.copyOf(values));

  const [rowBytes, words] = [parts.codes!.size / outputs, Math.ceil((inputs * bits) / 32)];
  const codes = new Uint8Array(4 * words * outputs);
  for (let row = 0; row < outputs; row++)
    parts.codes!.read(codes.subarray(4 * words * row, 4 * words * row + rowBytes), row * rowBytes);
  const scales = parts.steps!.read(new Uint16Array(outputs * ownGroups));
  const tensors = [
    tensor('packed', 'I32', [outputs, words], codes),
    tensor(
      'scale',
      'BF16',
      [outputs, groups],
      new Uint16Array(outputs * groups).map((_, at) => scales[source(at)]!),
    ),
    tensor('shape', 'I64', [2], BigInt64Array.of(BigInt(outputs), BigInt(inputs))),
  ];
  if (symmetric) return tensors;

  const zeros = readBitRows(parts.zeros!, ownGroups, bits);
  const packed = new Uint32Array(Math.ceil((outputs * bits) / 32) * groups);
  for (let at = 0; at < outputs * groups; at++) {
    const bit = Math.floor(at / groups) * bits;
    packed[(bit >> 5) * groups + (at % groups)]! |= zeros[source(at)]! << (bit & 31);
  }
  return [...tensors, tensor('zero_point', 'I32', [packed.length / groups, groups], packed)];
}

async function stageTensors(
  job: ExportJob,
  scope: Scope,
  stage: Stage,
  symmetric: boolean,
): Promise<TensorSource[]> {
  const { model } = job;
  const tensors: TensorSource[] = [];
  const copied = vectorTensors(model, stage.graph);
  for (const layer of ownLayers(stage)) {
    const layout = packedLayout(model, layer);
    if (!layout) {
      copied.push(...layerTensors(model, layer));
    } else if (layer.role === 'block') {
      const packed = await readPackedLayer(scope, model.checkpoint, layer, layout, model.manifest!.seed);
      tensors.push(...packedTensors(scope, layer.name, packed, symmetric));
    } else {
      const { weights } = await readFloatLayer(job, scope, layer);
      tensors.push(floatTensor(`${layer.name}.weight`, [layer.outputs, layer.inputs], weights));
    }
  }
  for (const info of copied)
    tensors.push(tensorSource(info, await readBytes(model.checkpoint, info.name, scope.bytes(info.bytes))));
  return tensors;
}

/** As transformers names the module, whether or not the checkpoint had the prefix. */
function moduleName(name: string): string {
  return name.replace(/^layers\./, 'model.layers.');
}

function configGroups(
  layouts: ReadonlyMap<string, PackedLayout>,
  symmetric: boolean,
): Record<string, object> {
  const targets = new Map<string, string[]>();
  for (const [name, layout] of layouts) {
    const size = evenGroupSize(layout);
    const groups = size === layout.inputs ? { strategy: 'channel' } : { strategy: 'group', group_size: size };
    const weights = JSON.stringify({
      type: 'int',
      num_bits: layout.bits,
      symmetric,
      dynamic: false,
      ...groups,
    });
    targets.set(weights, [...(targets.get(weights) ?? []), moduleName(name)]);
  }
  return Object.fromEntries(
    [...targets].map(([weights, names], index) => [
      `group_${index}`,
      {
        targets: targets.size === 1 ? ['Linear'] : names,
        weights: JSON.parse(weights),
        input_activations: null,
        format: 'pack-quantized',
      },
    ]),
  );
}

export async function compressedTensors(job: ExportJob): Promise<ExportPlan> {
  const { model, warn } = job;
  const layers = wholeGraph(model.described).graph.layers();
  const layouts = checkedLayouts(job, layers);
  warnOfCache(job);
  for (const layout of layouts.values()) {
    const { groupSize, inputs } = layout;
    if (inputs % groupSize !== 0)
      warn(
        `Groups of ${groupSize} do not divide ${inputs} inputs, so each is written as groups of ${evenGroupSize(layout)}.`,
      );
  }
  const widened = layers.filter((layer) => layer.role !== 'block' && packedLayout(model, layer));
  if (widened.length > 0)
    warn('The packed head and embedding are written as FP32. The recipe w4a16 leaves them as they were.');

  const symmetric = await isSymmetric(job, layouts);
  const floats = layers.filter(({ name, role }) => role === 'block' && !layouts.has(name));
  const quantization_config = {
    quant_method: NAME,
    format: 'pack-quantized',
    quantization_status: 'compressed',
    config_groups: configGroups(layouts, symmetric),
    ignore: ['lm_head', ...floats.map(({ name }) => moduleName(name))],
  };
  const bytes = widened.reduce(
    (sum, { outputs, inputs }) => sum + 4 * outputs * inputs,
    model.checkpoint.bytes,
  );
  return folderPlan(job, bytes, { quantization_config }, (scope, stage) =>
    stageTensors(job, scope, stage, symmetric),
  );
}
