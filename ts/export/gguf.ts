// One file for llama.cpp and Ollama, with the codes and scales as they are.
import { mostOf } from '../common/numbers.js';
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
import type { Order } from '../models/gguf/order.js';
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

type Reader = (first: number, count: number) => Uint8Array;

/** Where the rows of one tensor come from. */
interface RowSource {
  type: { id: number; fileType: number };
  rowBytes: number;
  open(scope: Scope): Promise<Reader>;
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

/** `rows` lists where each comes from. They are read as one range, so they should lie close together. */
function readInOrder(
  read: Reader,
  rowBytes: number,
  rows: readonly number[],
  columns: readonly number[] = [0],
): Uint8Array {
  const first = rows.reduce((a, b) => Math.min(a, b));
  const stored = read(first, mostOf(rows, (row) => row) + 1 - first);
  const [moved, run] = [new Uint8Array(rows.length * rowBytes), rowBytes / columns.length];
  for (const [place, row] of rows.entries()) {
    for (const [at, from] of columns.entries()) {
      const start = (row - first) * rowBytes + from * run;
      moved.set(stored.subarray(start, start + run), place * rowBytes + at * run);
    }
  }
  return moved;
}

function tensorOf(
  name: string,
  [stored, ...inner]: readonly number[],
  source: RowSource,
  order?: Order,
): GgufTensor {
  const rows = order?.rows?.length ?? stored!;
  const write: GgufTensor['write'] = (append) =>
    withScope(async (scope) => {
      const read = await source.open(scope);
      for (const { first, count } of evenSpans(rows, Math.ceil(PIECE_WEIGHTS / (inner[0] ?? 1)))) {
        const wanted =
          order && Array.from({ length: count }, (_, at) => order.rows?.[first + at] ?? first + at);
        await append(wanted ? readInOrder(read, source.rowBytes, wanted, order.columns) : read(first, count));
      }
    });
  return { name, shape: [rows, ...inner], type: source.type.id, bytes: rows * source.rowBytes, write };
}

/** Tensors of one name are those of a mixture's experts, which the file holds as one. */
function stacked({ model }: ExportJob, tensors: readonly GgufTensor[]): GgufTensor[] {
  const byName = new Map<string, GgufTensor[]>();
  for (const tensor of tensors)
    (byName.get(tensor.name) ?? byName.set(tensor.name, []).get(tensor.name)!).push(tensor);
  return [...byName].map(([name, all]) => {
    const [first] = all as [GgufTensor];
    if (all.length === 1) return first;
    if (all.some(({ type }) => type !== first.type))
      throw cannotHold(
        'GGUF',
        model,
        `the experts of ${name} differ in format`,
        requantize('overrides that name all the experts of a layer'),
      );
    const write: GgufTensor['write'] = async (append) => {
      for (const own of all) await own.write(append);
    };
    return { ...first, shape: [all.length, ...first.shape], bytes: all.length * first.bytes, write };
  });
}

/** llama.cpp stores a norm's whole gain, and the delta rule's rate where the checkpoint has its logarithm. */
function changesOf({ nodes }: Graph): Map<string | undefined, (value: number) => number> {
  return new Map(
    nodes.flatMap((node): [string | undefined, (value: number) => number][] => {
      if (node.kind === 'delta') return [[node.logRates, (value) => -Math.exp(value)]];
      return node.kind === 'norm' && node.plusOne ? [[node.weight, (value) => value + 1]] : [];
    }),
  );
}

function vectorTensors(job: ExportJob, graph: Graph, architecture: GgufArchitecture): GgufTensor[] {
  const { nameOf, orderOf, frequencyFactors } = architecture;
  const changes = changesOf(graph);
  const ofExperts = new Map(
    graph.layers().map(({ name, siblings = name }) => [`${name}.bias`, `${siblings}.bias`]),
  );
  const tensors = [...graph.smallTensors()].map(([name, { shape }]) => {
    // A convolution's weights are [channels, 1, taps].
    const [length, , taps] = shape as [number, number?, number?];
    const rows = floatRows('F32', taps ?? 1, async (scope) => {
      const [vector, change] = [await readFloatVector(job, scope, name), changes.get(name)];
      return (change ? vector.write(vector.read().map(change)) : vector).asBytes();
    });
    return tensorOf(
      nameOf(ofExperts.get(name) ?? name),
      taps ? [length, taps] : [length],
      rows,
      orderOf(name, length),
    );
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
  const tensors = stacked(job, [
    ...layers.map((layer) => {
      const { name, siblings = name, outputs, inputs } = layer;
      const order = architecture.orderOf(`${name}.weight`, outputs);
      return tensorOf(
        architecture.nameOf(`${siblings}.weight`),
        [outputs, inputs],
        layerRows(job, layer),
        order,
      );
    }),
    ...vectorTensors(job, graph, architecture),
  ]);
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
