// The memory and disk that `quantize` needs, from shapes alone.
import { LowbitError } from '../errors.js';
import { storedBytes } from '../formats/packed-layer.js';
import { megabytes } from '../io/files.js';
import type { OpenedModel } from '../models/open.js';
import { usableMemory } from '../native/memory.js';
import { type Architecture, type Layer, wholeGraph } from '../runtime/graph.js';
import { residentBytes } from '../runtime/parameters.js';
import { inputOf, ownLayers, type Stage, stagesOf } from '../runtime/stage.js';
import { layerTensors, type ModelFiles, pieceRows, vectorTensors } from '../runtime/tensors.js';
import { type CalibrationSize, draftBytes } from './calibration-text.js';
import { SAMPLE_TOKENS } from './input-statistics.js';
import { layoutFor } from './layer-layout.js';
import { needsCalibration, needsHiddenStates, needsOf } from './needs.js';
import type { ResolvedRecipe } from './presets.js';
import type { LayerSettings } from './recipe-schema.js';

interface Job {
  source: OpenedModel;
  /** The source, rotated if the recipe says so. */
  model: ModelFiles & { architecture: Architecture };
  recipe: ResolvedRecipe;
  settings: ReadonlyMap<string, LayerSettings>;
  size: CalibrationSize;
  samplesText: boolean;
}

/** Node, the tokenizer and the buffers of files. */
const PROCESS_BYTES = 150e6;

/** The matrices of a piece's size that a solver holds at once. */
const PIECES = 5;

const HEADER_BYTES_PER_LAYER = 1000;

function sumOf<Item>(items: readonly Item[], amount: (item: Item) => number): number {
  return items.reduce((sum, item) => sum + amount(item), 0);
}

function mostOf<Item>(items: readonly Item[], amount: (item: Item) => number): number {
  return items.reduce((most, item) => Math.max(most, amount(item)), 0);
}

function fileBytes(model: ModelFiles, layer: Layer): number {
  return layerTensors(model, layer)[0]!.bytes;
}

/** A transposed layer is widened whole. */
function readingBytes(model: ModelFiles, layer: Layer): number {
  return fileBytes(model, layer) + (layer.transposed ? residentBytes(layer) : 0);
}

function packedBytes(model: ModelFiles, layer: Layer, settings: LayerSettings): number {
  const layout = layoutFor(settings, layer);
  // Every channel may need a high part.
  return layout ? storedBytes({ ...layout, highChannels: layer.inputs }) : fileBytes(model, layer);
}

/** Of the files that hold the layers and vectors. */
export function savedBytes({ model, settings }: Pick<Job, 'model' | 'settings'>): number {
  const { graph } = wholeGraph(model.architecture);
  return (
    sumOf(
      graph.layers(),
      (layer) => packedBytes(model, layer, settings.get(layer.name)!) + HEADER_BYTES_PER_LAYER,
    ) + sumOf(vectorTensors(model, graph), ({ bytes }) => bytes)
  );
}

function stageBytes({ model, settings, size }: Job, stage: Stage, runs: boolean): number {
  const own = ownLayers(stage);
  const settingsOf = (layer: Layer): LayerSettings => settings.get(layer.name)!;
  const calibrated = own.filter((layer) => needsCalibration(settingsOf(layer)));
  const inputs = [...new Set(calibrated.map((layer) => inputOf(stage, layer)!))];
  const { hessian, sample } = needsOf(calibrated.map(settingsOf));
  const kept = sample ? Math.min(size.samples * size.length, SAMPLE_TOKENS) : 0;
  const statistics = sumOf(inputs, ({ width }) => 4 * width * ((hessian ? width : 0) + kept));
  // The transformed Hessian and its factor.
  const factors = (layer: Layer): number =>
    hessian && calibrated.includes(layer) ? 8 * layer.inputs ** 2 : 0;
  const solving = mostOf(
    own,
    (layer) => readingBytes(model, layer) + factors(layer) + 4 * PIECES * pieceRows(layer) * layer.inputs,
  );
  // A head is solved without being run.
  const loaded = runs ? stage.graph.layers().filter((layer) => !stage.input || layer.role !== 'head') : [];
  const floats = sumOf(loaded, residentBytes);
  const packed = sumOf(own, (layer) => packedBytes(model, layer, settingsOf(layer)));
  const loading = mostOf(loaded, (layer) => readingBytes(model, layer));
  return packed + Math.max(floats + loading, (inputs.length > 0 ? floats : 0) + statistics + solving);
}

export function estimateNeeds(job: Job): { memoryBytes: number; diskBytes: number } {
  const { source, model, recipe, settings, size } = job;
  const { width, vocabulary } = model.architecture;
  const diskBytes = savedBytes(job);
  const runs = needsHiddenStates(recipe, settings);
  const searches = recipe.clipSearch.method !== 'none';
  const solving =
    (runs ? 4 * size.samples * size.length * width : 0) +
    mostOf(stagesOf(model.architecture), (stage) => stageBytes(job, stage, runs)) +
    (searches ? diskBytes : 0);
  // The search holds the packed model twice while it loads, and then logits.
  const logitRows = size.length + (recipe.clipSearch.metric === 'divergence' ? recipe.clipSearch.tokens : 0);
  const searching = searches ? diskBytes + Math.max(diskBytes, 4 * logitRows * vocabulary) : 0;
  const largest = mostOf(wholeGraph(source.architecture).graph.layers(), (layer) =>
    readingBytes(source, layer),
  );
  const sampling = job.samplesText && (runs || searches) ? draftBytes(source, size) + largest : 0;
  return { memoryBytes: PROCESS_BYTES + Math.max(solving, searching, sampling), diskBytes };
}

export function requireMemory(bytes: number): void {
  if (bytes <= usableMemory()) return;
  throw new LowbitError(
    'OUT_OF_MEMORY',
    `Quantizing needs about ${megabytes(bytes)} of memory, and there are ${megabytes(usableMemory())}. ` +
      'Give calibration text, take fewer samples, or use the recipe "rtn".',
  );
}
