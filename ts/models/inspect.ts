import { checkOptions } from '../common/arguments.js';
import { percent } from '../common/display.js';
import type { Encoding } from '../formats/packed-layer.js';
import { sumOf } from '../common/numbers.js';
import type { JobOptions } from '../common/progress.js';
import { type Layer, wholeGraph } from '../runtime/graph.js';
import { loaderOf } from '../runtime/parameters.js';
import { layerTensors } from '../runtime/tensors.js';
import { type OpenedModel, openModel } from './open.js';

export interface ModelSize {
  /** Of the safetensors or GGUF files. */
  bytes: number;
  /** Of the weights once loaded, without the KV cache. */
  residentBytes: number;
  /** A tied pair counts once. */
  parameters: number;
  /** All of `bytes`, over all the parameters. */
  bitsPerWeight: number;
  /** The same for the linear layers of the decoder layers, scales included. */
  blockBitsPerWeight: number;
}

export interface LayerReport extends Partial<Omit<Encoding, 'format'>> {
  name: string;
  role: Layer['role'];
  /** [outputs, inputs] */
  shape: [number, number];
  format: string;
  bytes: number;
  residentBytes: number;
  bitsPerWeight: number;
  /** Of bit-split weights: the part of them whose high part is not zero. */
  highDensity?: number;
}

export interface ModelReport extends ModelSize {
  architecture: string;
  /** Null unless lowbit quantized it. */
  recipe: Record<string, unknown> | null;
  layers: LayerReport[];
  /** What the checkpoint holds that lowbit does not know, or does not follow. */
  warnings: string[];
}

/** In a few words, for people. */
export function formatOf({ format, bits, minifloat, highDensity }: LayerReport): string {
  if (format === 'float') return format;
  const high = highDensity === undefined ? '' : `+ ${percent(highDensity)} high`;
  return `${format} ${bits}-bit ${minifloat ?? high}`.trim();
}

function reportLayer(model: OpenedModel, layer: Layer): LayerReport {
  const { name, role, outputs, inputs } = layer;
  const bytes = sumOf(layerTensors(model, layer), (tensor) => tensor.bytes);
  const { highWeights } = model.manifest?.layers[name] ?? {};
  const { format, bits, groupSize } = model.foreign?.layerOf(layer) ?? { format: 'float' };
  return {
    name,
    role,
    shape: [outputs, inputs],
    format,
    ...(bits && { bits, groupSize }),
    ...model.manifest?.layers[name],
    bytes,
    // The high part is held as lists, with about one 16-bit entry for each weight.
    residentBytes: loaderOf(model, layer, { keepsShortFloats: true }).bytes + 2 * (highWeights ?? 0),
    bitsPerWeight: (8 * bytes) / (outputs * inputs),
    ...(highWeights !== undefined && { highDensity: highWeights / (outputs * inputs) }),
  };
}

export function reportModel(model: OpenedModel): ModelReport {
  const { graph } = wholeGraph(model.architecture);
  const layers = graph.layers().map((layer) => reportLayer(model, layer));
  const inDecoderLayers = layers.filter((layer) => layer.role === 'block');
  const weightsOf = ({ shape }: LayerReport): number => shape[0] * shape[1];
  const vectorValues = sumOf(graph.vectors().values(), (length) => length);
  const parameters = graph.parameters();
  const { bytes, config } = model.checkpoint;
  return {
    architecture: String(config.architecture ?? config.model_type),
    bytes,
    residentBytes: sumOf(layers, (layer) => layer.residentBytes) + 4 * vectorValues,
    parameters,
    bitsPerWeight: (8 * bytes) / parameters,
    blockBitsPerWeight:
      (8 * sumOf(inDecoderLayers, (layer) => layer.bytes)) / sumOf(inDecoderLayers, weightsOf),
    recipe: model.manifest?.recipe ?? null,
    layers,
    warnings: model.warnings,
  };
}

export function measureModel(model: OpenedModel): ModelSize {
  const report = reportModel(model);
  const {
    architecture: _architecture,
    recipe: _recipe,
    layers: _layers,
    warnings: _warnings,
    ...size
  } = report;
  return size;
}

/** Sizes and formats, from the files' headers alone. */
export async function inspect(folderOrName: string, options: JobOptions = {}): Promise<ModelReport> {
  checkOptions(options, ['onProgress', 'signal']);
  return reportModel(await openModel(folderOrName, options));
}
