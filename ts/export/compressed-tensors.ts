// The pack-quantized form of compressed-tensors, for vLLM and transformers. Its words of codes are our rows of bits,
// padded. Its zero points are packed down the outputs, and its groups must divide the inputs.
import { readBitRows } from '../codecs/bit-rows.js';
import type { PackedLayer, PackedLayout } from '../formats/packed-layer.js';
import { groupCount } from '../formats/shape.js';
import { FORMATS } from '../formats/table.js';
import type { TensorSource } from '../io/checkpoint-writer.js';
import { listed } from '../io/json.js';
import type { Scope } from '../native/memory.js';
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
import { chooseSchemes, type Scheme } from './vllm-schemes.js';

const NAME = 'compressed-tensors';

const UNTAKEN = 'asymmetric 8-bit weights, and no packed layer fused with a float one';

/** The decoder layers' packed layers, by name. */
function checkedLayouts({ model }: ExportJob, layers: readonly Layer[]): Map<string, PackedLayout> {
  const refuse = (reason: string, remedy = requantize('the recipe w4a16')): never => {
    throw cannotHold(NAME, model, reason, remedy);
  };
  if (model.architecture.kind !== 'decoder') refuse('it is an encoder', 'Export it as safetensors.');
  if (layers.some((layer) => layer.transposed))
    refuse("that library cannot load GPT-2's Conv1D layers", 'Export it as gguf or safetensors.');
  if (layers.some((layer) => layer.siblings))
    refuse('lowbit does not write experts in it', 'Export it as gguf or safetensors.');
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

/** As symmetric codes of 8 bits. */
function widenedCodes({ layout, parts }: PackedLayer): Uint8Array {
  const { inputs, bits, groupSize } = layout;
  const groups = groupCount(layout);
  const zeros = readBitRows(parts.zeros!, groups, bits);
  return readBitRows(parts.codes!, inputs, bits).map(
    (code, at) =>
      code + 128 - zeros[Math.floor(at / inputs) * groups + Math.floor((at % inputs) / groupSize)]!,
  );
}

function packedTensors(scope: Scope, name: string, packed: PackedLayer, scheme: Scheme): TensorSource[] {
  const { layout, parts } = packed;
  const { outputs, inputs, groupSize } = layout;
  const { bits, symmetric, groupSize: size } = scheme;
  const ownGroups = groupCount(layout);
  const groups = inputs / size;
  const source = (at: number): number =>
    Math.floor(at / groups) * ownGroups + Math.floor(((at % groups) * size) / groupSize);
  const tensor = (part: string, dtype: string, shape: number[], values: ArrayBufferView): TensorSource =>
    tensorSource({ name: `${name}.weight_${part}`, dtype, shape }, scope.copyOf(values));

  const own =
    bits === layout.bits ? parts.codes!.read(new Uint8Array(parts.codes!.size)) : widenedCodes(packed);
  const [rowBytes, words] = [own.length / outputs, Math.ceil((inputs * bits) / 32)];
  const codes = new Uint8Array(4 * words * outputs);
  for (let row = 0; row < outputs; row++)
    codes.set(own.subarray(row * rowBytes, (row + 1) * rowBytes), 4 * words * row);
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
  const columns = new Uint32Array(Math.ceil((outputs * bits) / 32) * groups);
  for (let at = 0; at < outputs * groups; at++) {
    const bit = Math.floor(at / groups) * bits;
    columns[(bit >> 5) * groups + (at % groups)]! |= zeros[source(at)]! << (bit & 31);
  }
  return [...tensors, tensor('zero_point', 'I32', [columns.length / groups, groups], columns)];
}

async function stageTensors(
  job: ExportJob,
  scope: Scope,
  stage: Stage,
  schemes: ReadonlyMap<string, Scheme>,
): Promise<TensorSource[]> {
  const { model } = job;
  const tensors: TensorSource[] = [];
  const copied = vectorTensors(model, stage.graph);
  for (const layer of ownLayers(stage)) {
    const layout = packedLayout(model, layer);
    if (!layout) {
      copied.push(...layerTensors(model, layer));
    } else if (schemes.has(layer.name)) {
      const packed = await readPackedLayer(scope, model.checkpoint, layer, layout, model.manifest!.seed);
      tensors.push(...packedTensors(scope, layer.name, packed, schemes.get(layer.name)!));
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
  schemes: ReadonlyMap<string, Scheme>,
): Record<string, object> {
  const targets = new Map<string, string[]>();
  for (const [name, { bits, symmetric, groupSize: size }] of schemes) {
    const groups =
      size === layouts.get(name)!.inputs ? { strategy: 'channel' } : { strategy: 'group', group_size: size };
    const weights = JSON.stringify({
      type: 'int',
      num_bits: bits,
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
  const { graph } = wholeGraph(model.described);
  const layers = graph.layers();
  const layouts = checkedLayouts(job, layers);
  const schemes = await chooseSchemes(job, graph, layouts);
  if (schemes.size === 0)
    throw cannotHold(
      NAME,
      model,
      `vLLM takes no ${UNTAKEN}`,
      requantize('the recipe w4a16, or "weights": { "symmetric": true }'),
    );
  warnOfCache(job);
  for (const [name, { bits, groupSize }] of schemes) {
    const own = layouts.get(name)!;
    if (groupSize !== own.groupSize)
      warn(
        `Groups must divide the ${own.inputs} inputs and be alike in the layers that vLLM fuses, so groups of ${own.groupSize} are written as groups of ${groupSize}.`,
      );
    if (bits !== own.bits)
      warn(`Layers that vLLM fuses with one of ${bits} bits are written with ${bits} too.`);
  }
  const widened = layers.filter((layer) => packedLayout(model, layer) && !schemes.has(layer.name));
  if (widened.some(({ role }) => role !== 'block'))
    warn('The packed head and embedding are written as FP32. The recipe w4a16 leaves them as they were.');
  const untaken = [...layouts.keys()].filter((name) => !schemes.has(name));
  if (untaken.length > 0) warn(`vLLM takes no ${UNTAKEN}, so these are written as FP32: ${listed(untaken)}.`);

  const floats = layers.filter(({ name, role }) => role === 'block' && !schemes.has(name));
  const quantization_config = {
    quant_method: NAME,
    format: 'pack-quantized',
    quantization_status: 'compressed',
    config_groups: configGroups(layouts, schemes),
    ignore: ['lm_head', ...floats.map(({ name }) => moduleName(name))],
  };
  const bytes = widened.reduce(
    (sum, { outputs, inputs }) => sum + 4 * outputs * inputs,
    model.checkpoint.bytes,
  );
  return folderPlan(job, bytes, { quantization_config }, (scope, stage) =>
    stageTensors(job, scope, stage, schemes),
  );
}
