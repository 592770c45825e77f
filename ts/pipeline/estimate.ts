// The memory and disk that `quantize` needs, from shapes alone.
import { SAMPLE_TOKENS } from '../calibration/calibrated-input.js';
import { canCorrect, needsFloatStates } from '../calibration/drift.js';
import { BATCH_TOKENS } from '../calibration/hidden-states.js';
import { roomToKeep } from '../calibration/kept-inputs.js';
import { FISHER_TOKENS } from '../calibration/output-fishers.js';
import { PASS_TOKENS } from '../calibration/output-gradients.js';
import { draftBytes } from '../calibration/sampled-text.js';
import { megabytes } from '../common/display.js';
import { LowbitError } from '../common/errors.js';
import { mostOf, sumOf } from '../common/numbers.js';
import { pieceRows } from '../formats/shape.js';
import { FORMATS } from '../formats/table.js';
import { lowerHalfBytes, usableMemory } from '../native/memory.js';
import {
  isTwoSided,
  needsCalibration,
  needsDistribution,
  needsHiddenStates,
  needsOf,
} from '../recipes/needs.js';
import type { LayerSettings } from '../recipes/schema.js';
import { arenaWidths } from '../runtime/arena.js';
import { PICTURE_TOKENS } from '../runtime/batch.js';
import { type Layer, wholeGraph, withoutExperts } from '../runtime/graph.js';
import { residentBytes } from '../runtime/loaded-layer.js';
import { inputOf, ownLayers, type Stage, stagesOf } from '../runtime/stage.js';
import { layerTensors, type ModelFiles } from '../runtime/tensors.js';
import type { FittedRequest } from './quantize-options.js';
import { layerBytes, savedBytes } from './saved-bytes.js';
import { PASSES, probeTokens } from './size/sensitivity.js';

type Job = FittedRequest & { samplesText: boolean; threads: number };

/** Node, the tokenizer and the buffers of files. */
export const PROCESS_BYTES = 150e6;

const PICTURES_IN_PASS = BATCH_TOKENS / PICTURE_TOKENS;

/** The matrices of a piece's size that a solver holds at once. */
const PIECES = 5;

function fileBytes(model: ModelFiles, layer: Layer): number {
  return layerTensors(model, layer)[0]!.bytes;
}

/** A transposed layer is widened whole. */
function readingBytes(model: ModelFiles, layer: Layer): number {
  return fileBytes(model, layer) + (layer.transposed ? residentBytes(layer) : 0);
}

/** Experts are taken one at a time. Beside one are the packed others, and four matrices of all the tokens. */
function stageBytes(job: Job, stage: Stage, runs: boolean): number {
  const trunk = layersBytes(job, { ...stage, graph: withoutExperts(stage.graph) }, runs);
  const experts = stage.graph.allExperts();
  const packed = sumOf(experts.flatMap(ownLayers), (layer) =>
    layerBytes(job.model, layer, job.settings.get(layer.name)!),
  );
  const states = runs
    ? 16 * job.size.samples * job.size.length * mostOf(experts, ({ input }) => input.width)
    : 0;
  return trunk + packed + states + mostOf(experts, (expert) => layersBytes(job, expert, runs));
}

function layersBytes({ model, recipe, settings, size, threads }: Job, stage: Stage, runs: boolean): number {
  const tokens = size.samples * size.length;
  const own = ownLayers(stage);
  const settingsOf = (layer: Layer): LayerSettings => settings.get(layer.name)!;
  const calibrated = own.filter((layer) => needsCalibration(settingsOf(layer)));
  const inputs = [...new Set(calibrated.map((layer) => inputOf(stage, layer)!))];
  const { hessian, sample } = needsOf(calibrated.map(settingsOf));
  const kept = sample ? Math.min(tokens, SAMPLE_TOKENS) : 0;
  const statisticsOf = (width: number): number => (hessian ? lowerHalfBytes(width) : 0) + 4 * width * kept;
  const statistics = sumOf(inputs, ({ width }) => statisticsOf(width));
  // The factor, and the transformed Hessian if the format reads that.
  const factors = (layer: Layer): number => {
    const { format } = settingsOf(layer).weights;
    if (format === 'float' || !hessian || !calibrated.includes(layer)) return 0;
    return (FORMATS[format].readsHessian(settingsOf(layer)) ? 8 : 4) * layer.inputs ** 2;
  };
  const drift = (layer: Layer): number =>
    recipe.calibration.mode === 'corrective' && canCorrect(stage, layer, settingsOf(layer), tokens)
      ? residentBytes(layer)
      : 0;
  const solving = mostOf(
    own,
    (layer) =>
      (calibrated.includes(layer) ? statisticsOf(layer.inputs) : 0) +
      readingBytes(model, layer) +
      factors(layer) +
      drift(layer) +
      4 * PIECES * pieceRows(layer, threads) * layer.inputs,
  );
  // A head is solved without being run.
  const loaded = runs ? stage.graph.layers().filter((layer) => !stage.input || layer.role !== 'head') : [];
  const floats = sumOf(loaded, residentBytes);
  const packed = sumOf(own, (layer) => layerBytes(model, layer, settingsOf(layer)));
  const loading = mostOf(loaded, (layer) => readingBytes(model, layer));
  const replays = calibrated.some((layer) => needsDistribution(settingsOf(layer)));
  return packed + Math.max(floats + Math.max(loading, statistics), (replays ? floats : 0) + solving);
}

function backwardBytes(model: ModelFiles, stage: Stage): number {
  const { values, gradients } = arenaWidths(stage);
  const layers = [
    withoutExperts(stage.graph),
    ...stage.graph.nodesOf('experts').map(({ experts }) => experts[0]!.graph),
  ].flatMap((graph) => graph.layers());
  const weights = sumOf(layers, residentBytes) + mostOf(layers, (layer) => readingBytes(model, layer));
  return weights + 4 * PASS_TOKENS * (values + gradients + stage.output.width);
}

/** What two-sided rounding adds: the gradients between all stages, and for one stage the outputs' Fisher information. */
function twoSidedBytes({ model, settings, size }: Job): number {
  const { width, depth } = model.architecture;
  const ofStage = (stage: Stage): number => {
    const layers = ownLayers(stage).filter(({ name }) => isTwoSided(settings.get(name)!));
    const solving = mostOf(layers, (layer) => 8 * layer.outputs ** 2 + residentBytes(layer));
    return sumOf(layers, ({ outputs }) => 4 * outputs ** 2) + solving;
  };
  const most = mostOf(stagesOf(model.architecture), ofStage);
  return most && most + 4 * width * (depth + 3) * Math.min(size.samples * size.length, FISHER_TOKENS);
}

/** Of measuring sensitivities: the gradients between all stages, and one stage's way back. */
function measuringBytes(job: Job, probes: ReadonlyMap<string, LayerSettings>): number {
  const { source, size } = job;
  const { width, depth } = source.architecture;
  const tokens = Math.min(
    size.samples * size.length,
    probeTokens(wholeGraph(source.architecture).graph.layers()),
  );
  const ofStage = (stage: Stage): number =>
    Math.max(
      backwardBytes(source, stage),
      stageBytes({ ...job, model: source, settings: probes }, stage, true),
    );
  return (
    4 * width * (tokens + PASSES * PASS_TOKENS * (depth + 3)) + mostOf(stagesOf(source.architecture), ofStage)
  );
}

/** The pictures themselves, and the values of a stage for the few that share a pass. */
function pictureBytes({ model: { architecture }, size }: Job): number {
  if (!architecture.pictures) return 0;
  const tokens = Math.max(
    architecture.context,
    Math.min(PICTURES_IN_PASS * architecture.context, BATCH_TOKENS),
  );
  const values = mostOf(stagesOf(architecture), (stage) => arenaWidths(stage).values);
  return 12 * size.samples * architecture.pictures.side ** 2 + 4 * tokens * values;
}

export function estimateNeeds(job: Job): { memoryBytes: number; diskBytes: number } {
  const { source, model, recipe, settings, size, plan } = job;
  const { width, vocabulary } = model.architecture;
  const diskBytes = plan?.bytes ?? savedBytes(model, settings);
  const runs = needsHiddenStates(recipe, settings, wholeGraph(model.architecture).graph);
  const tokens = size.samples * size.length;
  const corrects = needsFloatStates(recipe, settings, model.architecture, tokens);
  const room = roomToKeep(recipe, model.architecture, runs ? tokens : 0);
  const searches = recipe.clipSearch.method !== 'none';
  const solving =
    4 * tokens * width * (Number(runs) + Number(corrects)) +
    4 * room.rows * room.columns +
    (runs ? pictureBytes(job) : 0) +
    mostOf(stagesOf(model.architecture), (stage) => stageBytes(job, stage, runs)) +
    twoSidedBytes(job) +
    (searches ? diskBytes : 0);
  // The search holds the packed model twice while it loads, and then logits.
  const { metric, tokens: searched, heldOut } = recipe.clipSearch;
  const logitRows = size.length + (metric === 'divergence' ? searched * (heldOut ? 2 : 1) : 0);
  const searching = searches ? diskBytes + Math.max(diskBytes, 4 * logitRows * vocabulary) : 0;
  const largest = mostOf(wholeGraph(source.architecture).graph.layers(), (layer) =>
    readingBytes(source, layer),
  );
  const sampling = job.samplesText && (runs || searches || plan) ? draftBytes(source, size) + largest : 0;
  const measuring = plan ? measuringBytes(job, plan.probes) : 0;
  return { memoryBytes: PROCESS_BYTES + Math.max(solving, searching, sampling, measuring), diskBytes };
}

export function requireMemory(bytes: number): void {
  if (bytes <= usableMemory()) return;
  throw new LowbitError(
    'OUT_OF_MEMORY',
    `Quantizing needs about ${megabytes(bytes)} of memory, and there are ${megabytes(usableMemory())}. ` +
      'Give calibration text, take fewer samples, or use the recipe "rtn".',
  );
}
