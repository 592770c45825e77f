import { resolve } from 'node:path';
import { checkInteger, checkOptions, checkSeed, checkString } from '../arguments.js';
import { LowbitError } from '../errors.js';
import { CheckpointWriter } from '../io/checkpoint-writer.js';
import { digestOf } from '../io/journal.js';
import { Staging, withStaging } from '../io/staging.js';
import { LIMITS } from '../limits.js';
import { type ModelSize, measureModel } from '../models/inspect.js';
import { type OpenedModel, openFloatModel, openModel } from '../models/open.js';
import { ENGINE_OPTIONS, type EngineOptions, withEngine } from '../native/engine.js';
import { withScope } from '../native/memory.js';
import type { JobOptions } from '../progress.js';
import { wholeGraph } from '../runtime/graph.js';
import { stagesOf } from '../runtime/stage.js';
import { loadText, type TextSource } from '../text-source.js';
import { rotatedModel, rotationFor } from '../transforms/rotation.js';
import { VERSION } from '../version.js';
import {
  type CalibrationSize,
  randomWindows,
  sampledWindows,
  sentencesOfText,
  windowsOfText,
} from './calibration-text.js';
import { estimateNeeds, requireMemory } from './estimate.js';
import { withSearchedClips } from './gradual-search.js';
import { HiddenStates } from './hidden-states.js';
import { needsHiddenStates, usesFisher } from './needs.js';
import type { ResolvedRecipe } from './presets.js';
import { resolveRecipe, settingsByLayer } from './recipe.js';
import type { LayerSettings, Recipe } from './recipe-schema.js';
import { SavedProgress } from './saved-progress.js';
import { warnOfFallbacks } from './solve-blocks.js';
import type { SolveContext } from './solve-layer.js';
import { type Encodings, manifestOf } from './stage-writer.js';
import { quantizeStages, type StageJob } from './stages.js';

export interface QuantizeOptions extends EngineOptions, JobOptions {
  /** A folder or a hub name. */
  model: string;
  /** A folder that is empty or does not exist. */
  output: string;
  /** A preset's name, a JSON file or a recipe. */
  recipe?: string | Recipe;
  /** The bits of a code in the blocks. */
  bits?: number;
  /** Without it, a decoder writes its own, and an encoder reads random tokens. */
  calibration?: TextSource;
  /** Calibration windows. Defaults to 64, or 1024 sentences for an encoder. */
  samples?: number;
  /** Tokens in a window. Defaults to 512, or 64 for an encoder, within the model's context. */
  seqLen?: number;
  /** For the Hadamard signs and the calibration windows. Defaults to 0. */
  seed?: number;
}

export interface QuantizeResult extends ModelSize {
  output: string;
  /** Where quality is at risk. */
  warnings: string[];
}

function calibrationSize(
  options: QuantizeOptions,
  { architecture: { kind, context } }: OpenedModel,
): CalibrationSize {
  const {
    samples = kind === 'encoder' ? 1024 : 64,
    seqLen = Math.min(kind === 'encoder' ? 64 : 512, context),
  } = options;
  const size = {
    samples: checkInteger('samples', samples, 1, 65_536),
    length: checkInteger('seqLen', seqLen, 1, context),
  };
  if (size.samples * size.length <= LIMITS.calibrationTokens) return size;
  throw new LowbitError(
    'LIMIT_EXCEEDED',
    `${size.samples} windows of ${size.length} tokens pass the limit of ${LIMITS.calibrationTokens} calibration tokens.`,
  );
}

function checkSearches(
  { clipSearch, rotation }: ResolvedRecipe,
  settings: readonly LayerSettings[],
  { architecture }: OpenedModel,
): void {
  const weighs = settings.some(usesFisher);
  if ((weighs || clipSearch.method !== 'none') && architecture.kind !== 'decoder')
    throw new LowbitError(
      'UNSUPPORTED_MODEL',
      'The clipping search and the Fisher metric judge next tokens, so they need a decoder.',
    );
  if (weighs && (rotation.stream || rotation.heads))
    throw new LowbitError('INVALID_RECIPE', 'The Fisher metric cannot be combined with a fused rotation.');
}

/** Writes every stage, and returns what the manifest must say of them. */
async function writeModel(
  given: Omit<StageJob, 'windows'>,
  readWindows: () => Promise<Int32Array[]>,
): Promise<Encodings> {
  const { engine, model, recipe, settings, signal } = given;
  const calibrates = needsHiddenStates(recipe, settings);
  const searches = recipe.clipSearch.method !== 'none';
  const job = { ...given, windows: calibrates || searches ? await readWindows() : [] };
  return withScope(async (packedScope) => {
    const kept = searches ? { scope: packedScope, layers: new Map() } : undefined;
    const solved = await withScope((scope) => {
      const { width } = model.architecture;
      const states = calibrates ? new HiddenStates(engine, scope, job.windows, width, signal) : undefined;
      return quantizeStages({ ...job, states, kept });
    });
    return kept ? withSearchedClips({ ...job, kept }, solved) : solved;
  });
}

/**
 * Quantizes a checkpoint into a new folder, which appears only once it is whole. If the job is stopped, the same call
 * goes on from its last block.
 */
export async function quantize(options: QuantizeOptions): Promise<QuantizeResult> {
  checkOptions(options, [
    ...ENGINE_OPTIONS,
    'model',
    'output',
    'recipe',
    'bits',
    'calibration',
    'samples',
    'seqLen',
    'seed',
    'onProgress',
    'signal',
  ]);
  const { onProgress, signal } = options;
  const output = checkString('output', options.output);
  const seed = checkSeed(options.seed ?? 0);
  const recipe = await resolveRecipe(options.recipe, options.bits);
  const warnings = new Set<string>();

  await withEngine(options, async (engine) => {
    const text =
      options.calibration === undefined ? undefined : await loadText('calibration', options.calibration);
    const source = await openFloatModel(options.model, options);
    const { checkpoint } = source;
    const size = calibrationSize(options, source);
    const context: SolveContext = { engine, seed, signal, warn: (message) => warnings.add(message) };
    const bits = recipe.weights.format === 'float' ? undefined : recipe.weights.bits;
    const rotation = rotationFor(recipe.rotation, source.architecture, { bits, warn: context.warn });
    const model = rotation ? rotatedModel(engine, source, rotation, seed) : source;
    const layers = wholeGraph(model.architecture).graph.layers();
    const settings = settingsByLayer(recipe, layers);
    checkSearches(recipe, [...settings.values()], source);
    warnOfFallbacks(layers, settings, context.warn);
    const staging = await Staging.open(output, 'folder', checkpoint.folder, async () => ({
      'version of lowbit': VERSION,
      model: await checkpoint.digest(signal),
      recipe: digestOf(JSON.stringify(recipe)),
      'calibration text': text === undefined ? '' : digestOf(text),
      'seed or amount of calibration': JSON.stringify([seed, size]),
    }));
    await withStaging(staging, async () => {
      const writer = new CheckpointWriter(staging, checkpoint);
      const saved = await SavedProgress.read(writer, stagesOf(model.architecture).length, signal);
      const samplesText = text === undefined && !source.sentences;
      const needs = estimateNeeds({ source, model, recipe, settings, size, samplesText });
      requireMemory(needs.memoryBytes);
      await staging.requireSpace(needs.diskBytes - writer.bytes);
      onProgress?.({ stage: 'prepare', done: 0, total: 1, ...needs });
      onProgress?.({ stage: 'prepare', done: 1, total: 1 });

      const readWindows = (): Promise<Int32Array[]> => {
        if (samplesText) return saved.windows(() => sampledWindows(source, size, context, options));
        if (text === undefined) return randomWindows(source, size, context);
        return (source.sentences ? sentencesOfText : windowsOfText)(source, text, size, context);
      };
      const job = { ...context, model, recipe, settings, writer, saved, onProgress };
      const manifest = manifestOf(recipe, seed, { rotation, ...(await writeModel(job, readWindows)) });
      signal?.throwIfAborted();
      await writer.finish({ ...checkpoint.config, quantization_config: manifest });
    });
  });
  return { output, ...measureModel(await openModel(resolve(output))), warnings: [...warnings] };
}
