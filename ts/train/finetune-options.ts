import { resolve } from 'node:path';
import {
  checkChoice,
  checkInteger,
  checkNumber,
  checkOptions,
  checkSeed,
  checkString,
  invalidArgument,
} from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import { LIMITS } from '../common/limits.js';
import { ENGINE_OPTIONS, type EngineOptions } from '../native/engine.js';
import { usableMemory } from '../native/memory.js';
import type { ResolvedRecipe } from '../recipes/presets.js';
import { resolveRecipe } from '../recipes/resolve.js';
import type { Recipe } from '../recipes/schema.js';
import type { Architecture } from '../runtime/graph.js';
import type { JobOptions } from '../common/progress.js';
import {
  CHARACTERS_PER_TOKEN,
  type Corpus,
  loadSample,
  textColumn,
  type TextSource,
} from '../io/text-source.js';
import { trainsScales } from './trainable-recipe.js';
import type { TrainingSettings } from './trainer.js';

export const LOSSES = ['next-token', 'distillation'] as const;

export interface FinetuneOptions extends EngineOptions, JobOptions {
  /** A float model: a folder or a hub name. */
  model: string;
  /** A folder that is empty or does not exist. */
  output: string;
  text?: TextSource;
  /** For an image classifier, in place of text: a folder of images, which need no labels. */
  images?: string;
  /** The column or key that holds the text or the messages, where that is not evident. */
  column?: string;
  /** Defaults to `statqat`. A rotated recipe, such as `default`, is quantized on the text, and then only its scales are trained. */
  recipe?: string | Recipe;
  /** The bits of a code in the decoder layers. */
  bits?: number;
  /** `distillation` is the KL divergence from the float model. It is the default for scales, and `next-token` for weights. An encoder is always distilled, on the squared error of its outputs. */
  loss?: (typeof LOSSES)[number];
  /** Updates of the weights. Defaults to 200. */
  steps?: number;
  /** Tokens in a window. Defaults to 512, or 64 for an encoder, within the model's context. */
  seqLen?: number;
  /** Windows in a pass. Defaults to 2, or 8 images. */
  batchSize?: number;
  /** Passes in a step. Defaults to 1. */
  accumulation?: number;
  /** The highest rate of the schedule. Defaults to 1e-4, or 1e-5 on images, or 1e-3 for scales. */
  learningRate?: number;
  /** Defaults to a twentieth of the steps. */
  warmupSteps?: number;
  /** Of matrices, and of the changes to scales. Defaults to 0.01. */
  weightDecay?: number;
  /** Defaults to 1. */
  maxGradientNorm?: number;
  /** For the order of the windows. Defaults to 0. */
  seed?: number;
  /** Steps between saves of the state. Defaults to 100. An aborted job saves too. */
  saveEvery?: number;
  /** Defaults to the output's path with `.lowbit-state` added. */
  stateFile?: string;
  /** Defaults to three quarters of what the process may use. Activations are recomputed to stay within it. */
  maxMemoryBytes?: number;
}

const KEYS = [
  ...ENGINE_OPTIONS,
  'model',
  'output',
  'text',
  'images',
  'column',
  'recipe',
  'bits',
  'loss',
  'steps',
  'seqLen',
  'batchSize',
  'accumulation',
  'learningRate',
  'warmupSteps',
  'weightDecay',
  'maxGradientNorm',
  'seed',
  'saveEvery',
  'stateFile',
  'maxMemoryBytes',
  'onProgress',
  'signal',
] as const;

export interface CheckedOptions {
  recipe: ResolvedRecipe;
  /** These decide the result. The length of a window waits for the model. */
  settings: Omit<TrainingSettings, 'seqLen'> & { loss: (typeof LOSSES)[number] };
  saveEvery: number;
  maxMemoryBytes: number;
}

const FOR_WEIGHTS = { loss: 'next-token', learningRate: 1e-4 } as const;
/** At the rate for text, ResNet-18 ends worse than it began. */
const FOR_IMAGES = { ...FOR_WEIGHTS, learningRate: 1e-5 } as const;
const FOR_SCALES = { loss: 'distillation', learningRate: 1e-3 } as const;

export async function checkFinetuneOptions(options: FinetuneOptions): Promise<CheckedOptions> {
  checkOptions(options, KEYS);
  checkString('output', options.output);
  if (options.text === undefined && options.images === undefined)
    throw new LowbitError(
      'INVALID_ARGUMENT',
      'Expected text (--text) or images (--images) to train on, but got neither.',
    );
  const stray = (['text', 'column', 'seqLen'] as const).find((key) => options[key] !== undefined);
  if (options.images !== undefined && stray)
    throw new LowbitError('INVALID_ARGUMENT', `The option "${stray}" does not apply to training on images.`);
  if (
    options.stateFile !== undefined &&
    `${resolve(checkString('stateFile', options.stateFile))}/`.startsWith(`${resolve(options.output)}/`)
  )
    throw invalidArgument('stateFile', 'outside the output', options.stateFile);
  const recipe = await resolveRecipe(options.recipe ?? 'statqat', options.bits);
  const usual = trainsScales(recipe) ? FOR_SCALES : options.images === undefined ? FOR_WEIGHTS : FOR_IMAGES;
  const steps = checkInteger('steps', options.steps ?? 200, 1, LIMITS.trainingSteps);
  return {
    recipe,
    settings: {
      loss: checkChoice('loss', options.loss ?? usual.loss, LOSSES),
      steps,
      batchSize: checkInteger(
        'batchSize',
        options.batchSize ?? (options.images === undefined ? 2 : 8),
        1,
        4096,
      ),
      accumulation: checkInteger('accumulation', options.accumulation ?? 1, 1, 4096),
      learningRate: checkNumber('learningRate', options.learningRate ?? usual.learningRate, 0, 1e30),
      warmupSteps: checkInteger('warmupSteps', options.warmupSteps ?? Math.floor(steps / 20), 0, steps - 1),
      weightDecay: checkNumber('weightDecay', options.weightDecay ?? 0.01, 0, 1),
      maxGradientNorm: checkNumber('maxGradientNorm', options.maxGradientNorm ?? 1, 1e-6, 1e30),
      seed: checkSeed(options.seed ?? 0),
    },
    saveEvery: checkInteger('saveEvery', options.saveEvery ?? 100, 1, LIMITS.trainingSteps),
    maxMemoryBytes: checkInteger(
      'maxMemoryBytes',
      options.maxMemoryBytes ?? Math.floor(0.75 * usableMemory()),
      1,
      2 ** 46,
    ),
  };
}

const USUAL_WINDOW_TOKENS = 512;
const ENCODER_WINDOW_TOKENS = 64;
const LEAST_SAMPLE_CHARACTERS = 1 << 20;

/** Of large data, a sample in which no window need be seen twice. `fitSettings` checks the length. */
export function loadTrainingText(options: FinetuneOptions, { settings }: CheckedOptions): Promise<Corpus> {
  const { steps, accumulation, batchSize, seed } = settings;
  const { text, seqLen, column, signal } = options;
  const windowTokens = Number.isInteger(seqLen) && seqLen! > 0 ? seqLen! : USUAL_WINDOW_TOKENS;
  const tokens = steps * accumulation * batchSize * windowTokens;
  const characters = Math.max(LEAST_SAMPLE_CHARACTERS, tokens * CHARACTERS_PER_TOKEN);
  return loadSample(
    'text',
    text!,
    { characters, windowTokens, seed },
    { column: textColumn(column), signal },
  );
}

/** Adds what depends on the model. */
export function fitSettings(
  options: FinetuneOptions,
  { settings }: CheckedOptions,
  { kind, context, pictures }: Architecture,
): CheckedOptions['settings'] & TrainingSettings {
  if (kind === 'encoder' && options.loss === 'next-token')
    throw new LowbitError(
      'UNSUPPORTED_MODEL',
      `${options.model} is an encoder, which predicts no next token. Use the loss "distillation".`,
    );
  const { batchSize, loss } = settings;
  const usual = pictures ? context : kind === 'encoder' ? ENCODER_WINDOW_TOKENS : USUAL_WINDOW_TOKENS;
  const length = checkInteger('seqLen', options.seqLen ?? Math.min(usual, context), 1, context);
  if (batchSize * length <= LIMITS.batchTokens)
    return { ...settings, loss: kind === 'encoder' ? 'distillation' : loss, seqLen: length };
  throw new LowbitError(
    'LIMIT_EXCEEDED',
    `${batchSize} windows of ${length} tokens pass the limit of ${LIMITS.batchTokens} in a pass. Use accumulation.`,
  );
}
