// One file for llama.cpp and Ollama, with the codes and scales as they are.
import { evenSpans } from '../common/spans.js';
import { sliceLayer } from '../formats/packed-layer.js';
import { FORMATS } from '../formats/table.js';
import { type Bytes, type Scope, withScope } from '../native/memory.js';
import { type Graph, type Layer, wholeGraph } from '../runtime/graph.js';
import { layerTensors, packedLayout, readBytes, readPackedLayer } from '../runtime/tensors.js';
import { readFloatLayer, readFloatVector } from './float-layer.js';
import { type GgufArchitecture, ggufArchitecture } from './gguf-architecture.js';
import { samplingMetadata } from './gguf-defaults.js';
import { type GgufTensor, type Metadata, writeGguf } from './gguf-file.js';
import { tokenizerMetadata } from './gguf-tokenizer.js';
import {
  cannotHold,
  type ExportJob,
  type ExportPlan,
  extraAroundProduct,
  extraBetweenLayers,
  requantize,
  warnOfCache,
} from './target.js';

const FLOAT_TYPES: Record<string, { id: number; fileType: number; bytes: number }> = {
  F32: { id: 0, fileType: 0, bytes: 4 },
  F16: { id: 1, fileType: 1, bytes: 2 },
  BF16: { id: 30, fileType: 32, bytes: 2 },
};

/** Of the layouts of the blocks. */
const QUANTIZATION_VERSION = 2;

/** About so many weights are turned into bytes between two turns of the event loop. */
const PIECE_WEIGHTS = 2 ** 20;

/** Where the rows of one tensor come from. */
interface RowSource {
  type: { id: number; fileType: number };
  rowBytes: number;
  open(scope: Scope): Promise<(first: number, count: number) => Uint8Array>;
}

function checkRecipe({ model }: ExportJob, layers: readonly Layer[]): void {
  const refuse = (reason: string, remedy = requantize('the recipe q4_k, q4_0 or q8_0')): never => {
    throw cannotHold('GGUF', model, reason, remedy);
  };
  const between = extraBetweenLayers(model);
  if (between) refuse(between);
  for (const layer of layers) {
    const layout = packedLayout(model, layer);
    if (!layout) continue;
    const { format, inputs } = layout;
    const type = FORMATS[format].gguf;
    if (!type) return refuse(`"${layer.name}" has ${format} weights, which would be rounded again`);
    const around = extraAroundProduct(layout);
    if (around) refuse(`"${layer.name}" ${around}`);
    if (inputs % type.weights !== 0) {
      const remedy = requantize('an override that leaves such layers in floats');
      refuse(`the ${inputs} inputs of "${layer.name}" are not whole blocks of ${type.weights}`, remedy);
    }
  }
}

function floatRows(dtype: string, inputs: number, read: (scope: Scope) => Promise<Bytes>): RowSource {
  const type = FLOAT_TYPES[dtype]!;
  const rowBytes = type.bytes * inputs;
  const open: RowSource['open'] = async (scope) => {
    const stored = await read(scope);
    return (first, count) => stored.read(new Uint8Array(count * rowBytes), first * rowBytes);
  };
  return { type, rowBytes, open };
}

function layerRows(job: ExportJob, layer: Layer): RowSource {
  const { model } = job;
  const layout = packedLayout(model, layer);
  // llama.cpp adds an encoder's positions and token types as FP32.
  const isWidened = layer.role === 'positions' && model.architecture.kind === 'encoder';
  if (layout && !isWidened) {
    const type = FORMATS[layout.format].gguf!;
    const open: RowSource['open'] = async (scope) => {
      const packed = await readPackedLayer(scope, model.checkpoint, layer, layout, model.manifest!.seed);
      return (first, count) => {
        const piece = sliceLayer(packed, first, count);
        return type.encode(piece.layout, piece.parts);
      };
    };
    return { type, rowBytes: (layer.inputs / type.weights) * type.bytes, open };
  }
  if (layer.transposed || isWidened)
    return floatRows('F32', layer.inputs, async (scope) =>
      (await readFloatLayer(job, scope, layer)).weights.asBytes(),
    );
  const { name, dtype, bytes } = layerTensors(model, layer)[0]!;
  return floatRows(dtype, layer.inputs, (scope) => readBytes(model.checkpoint, name, scope.bytes(bytes)));
}

/** llama.cpp turns neighbouring channels together, where transformers pairs the two halves of a head. */
function interleaved(rows: Uint8Array, rowBytes: number, headSize: number): Uint8Array {
  const moved = new Uint8Array(rows.length);
  for (let row = 0; row * rowBytes < rows.length; row++) {
    const inHead = row % headSize;
    const from = row - inHead + (inHead >> 1) + (inHead & 1) * (headSize / 2);
    moved.set(rows.subarray(from * rowBytes, (from + 1) * rowBytes), row * rowBytes);
  }
  return moved;
}

function tensorOf(name: string, shape: readonly number[], source: RowSource, headSize?: number): GgufTensor {
  const [rows, inputs = 1] = shape as [number, number?];
  const unit = headSize ?? 1;
  const write: GgufTensor['write'] = (append) =>
    withScope(async (scope) => {
      const read = await source.open(scope);
      for (const { first, count } of evenSpans(rows, unit * Math.ceil(PIECE_WEIGHTS / inputs / unit)))
        await append(
          headSize ? interleaved(read(first, count), source.rowBytes, headSize) : read(first, count),
        );
    });
  return { name, shape, type: source.type.id, bytes: rows * source.rowBytes, write };
}

function vectorTensors(job: ExportJob, graph: Graph, architecture: GgufArchitecture): GgufTensor[] {
  const { nameOf, interleavedHeadSize, frequencyFactors } = architecture;
  // llama.cpp stores a norm's whole gain.
  const offset = new Set(
    graph.nodes.flatMap((node) => (node.kind === 'norm' && node.plusOne ? [node.weight] : [])),
  );
  const tensors = [...graph.vectors()].map(([name, length]) => {
    const rows = floatRows('F32', 1, async (scope) => {
      const vector = await readFloatVector(job, scope, name);
      return (offset.has(name) ? vector.write(vector.read().map((value) => value + 1)) : vector).asBytes();
    });
    return tensorOf(nameOf(name), [length], rows, interleavedHeadSize(name));
  });
  const factors = Object.entries(frequencyFactors).map(([name, values]) =>
    tensorOf(
      `${name}.weight`,
      [values.length],
      floatRows('F32', 1, async (scope) => scope.copyOf(values)),
    ),
  );
  return [...tensors, ...factors];
}

export async function gguf(job: ExportJob): Promise<ExportPlan> {
  const { model, onProgress, signal } = job;
  const { graph } = wholeGraph(model.described);
  const layers = graph.layers();
  const architecture = await ggufArchitecture(job, graph);
  checkRecipe(job, layers);
  warnOfCache(job);
  const metadata: Metadata = {
    ...architecture.metadata,
    'general.file_type': [
      'u32',
      layerRows(
        job,
        layers.find(({ role }) => role === 'block')!,
      ).type.fileType,
    ],
    'general.quantization_version': ['u32', QUANTIZATION_VERSION],
    ...samplingMetadata(job),
    ...(await tokenizerMetadata(job)),
  };
  const tensors = [
    ...layers.map((layer) => {
      const name = `${layer.name}.weight`;
      const headSize = architecture.interleavedHeadSize(name);
      return tensorOf(
        architecture.nameOf(name),
        [layer.outputs, layer.inputs],
        layerRows(job, layer),
        headSize,
      );
    }),
    ...vectorTensors(job, graph, architecture),
  ];
  const total = tensors.reduce((sum, { bytes }) => sum + bytes, 0);
  const report = (done: number): void => {
    signal?.throwIfAborted();
    onProgress?.({ stage: 'export', done, total });
  };
  const write: ExportPlan['write'] = async (staging) => {
    report(0);
    const bytes = await writeGguf(staging.result, metadata, tensors, report);
    await staging.publish();
    return bytes;
  };
  return { kind: 'file', diskBytes: total, write };
}
