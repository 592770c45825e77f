// What `quantize` is asked for, and every check that can be made before its work starts.
import { tokensToCorrect } from '../calibration/drift.js';
import type { CalibrationSize } from '../calibration/text.js';
import { checkInteger, checkSeed, invalidArgument } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import { LIMITS } from '../common/limits.js';
import type { JobOptions } from '../common/progress.js';
import type { Rotation } from '../formats/manifest.js';
import {
  CHARACTERS_PER_TOKEN,
  type Corpus,
  loadSample,
  type Reading,
  type TextSource,
} from '../io/text-source.js';
import type { OpenedModel } from '../models/open.js';
import type { Engine, EngineOptions } from '../native/engine.js';
import { warnOfFallbacks } from '../recipes/layer-layout.js';
import { isTwoSided, usesFisher } from '../recipes/needs.js';
import type { ResolvedRecipe } from '../recipes/presets.js';
import { resolveRecipe, settingsByLayer } from '../recipes/resolve.js';
import type { LayerSettings, Recipe } from '../recipes/schema.js';
import { type Graph, wholeGraph } from '../runtime/graph.js';
import type { Checkpointed } from '../runtime/tensors.js';
import { rotatedModel, rotationFor } from '../transforms/rotation.js';
import { parseSize, type SizeBudget } from './size/budget.js';
import { SizePlan } from './size/plan.js';

export interface LocalQuantizeOptions extends EngineOptions, JobOptions {
  /** A folder or a hub name. */
  model: string;
  /** A folder that is empty or does not exist. */
  output: string;
  /** A preset's name, a JSON file or a recipe. */
  recipe?: string | Recipe;
  /** The bits of a code in the decoder layers. Under `default`: 4, or more for an embedder or a classifier. */
  bits?: number;
  /**
   * The most that the safetensors files may take: a number of bytes, or text such as "60MB" or "3.5bpw". lowbit then
   * chooses each layer's bits, and without a recipe also its format.
   */
  size?: string | number;
  /** Text, or a folder of images. Without it, a decoder writes its own, and other models read random tokens or pictures. */
  calibration?: TextSource;
  /** The column or key that holds the text or the messages, where that is not evident. */
  column?: string;
  /** Calibration windows. Defaults to 64, or more for very wide layers, or 1024 sentences for an encoder. The recipe `best` doubles both. */
  samples?: number;
  /** Tokens in a window. Defaults to 512, or 64 for an encoder, within the model's context. */
  seqLen?: number;
  /** For the Hadamard signs and the calibration windows. Defaults to 0. */
  seed?: number;
}

type Wishes = Pick<LocalQuantizeOptions, 'recipe' | 'bits' | 'size' | 'samples' | 'seqLen' | 'seed'>;

/** What holds for any model. */
export interface Request {
  wishes: Wishes;
  recipe: ResolvedRecipe;
  /** What takes its place for an embedder or a classifier. */
  forSentences?: ResolvedRecipe;
  /** And for a convolutional network. */
  forConvolutions?: ResolvedRecipe;
  budget?: SizeBudget;
  seed: number;
}

export interface FittedRequest extends Request {
  source: OpenedModel;
  /** The source, rotated if the recipe says so. */
  model: Checkpointed;
  rotation?: Rotation;
  /** Before any budget is spent. */
  settings: ReadonlyMap<string, LayerSettings>;
  size: CalibrationSize;
  plan?: SizePlan;
}

/** Such models are small, and an index that the float model made must stay valid. docs/benchmarks.md has the figures. */
const SENTENCE_BITS = 6;
/** Rotating every patch takes a sixth of a ResNet's time, and at these bits it gains no accuracy. */
const UNROTATED: Recipe = { extends: 'default', transforms: { hadamard: false } };

export async function readRequest(wishes: Wishes): Promise<Request> {
  const seed = checkSeed(wishes.seed ?? 0);
  const budget = wishes.size === undefined ? undefined : parseSize(wishes.size);
  if (budget && wishes.bits !== undefined)
    throw new LowbitError(
      'INVALID_ARGUMENT',
      'Expected either bits or a size, but got both. A size chooses the bits itself.',
    );
  const recipe = await resolveRecipe(wishes.recipe, wishes.bits);
  const isOpen = (wishes.recipe ?? 'default') === 'default' && wishes.bits === undefined && !budget;
  return {
    wishes,
    recipe,
    forSentences: isOpen ? await resolveRecipe('default', SENTENCE_BITS) : undefined,
    forConvolutions: isOpen ? await resolveRecipe(UNROTATED, SENTENCE_BITS) : undefined,
    budget,
    seed,
  };
}

/** Whether a model's work is to embed or classify short texts. It cannot write its own, and calibrates on sentences. */
export function readsSentences({ sentences }: OpenedModel): boolean {
  return sentences !== undefined && !sentences.verdicts;
}

const DECODER_SIZE: CalibrationSize = { samples: 64, length: 512 };
const USUAL_PICTURES = 64;
const ENCODER_SIZE: CalibrationSize = { samples: 1024, length: 64 };

function usualSamples({ samples }: CalibrationSize, recipe?: ResolvedRecipe): number {
  return samples * (recipe?.sampleFactor ?? 1);
}

/** The usual amount grows to `fewestTokens` in windows of the usual length. */
function calibrationSize(
  { wishes, recipe }: Request,
  source: OpenedModel,
  fewestTokens: number,
): CalibrationSize {
  const { context, pictures } = source.architecture;
  if (pictures && wishes.seqLen !== undefined)
    throw invalidArgument('seqLen', 'absent for a model that reads images', wishes.seqLen);
  const usual = pictures
    ? { samples: USUAL_PICTURES, length: context }
    : readsSentences(source)
      ? ENCODER_SIZE
      : DECODER_SIZE;
  const length = Math.min(usual.length, context);
  const {
    samples = Math.max(usualSamples(usual, recipe), Math.ceil(fewestTokens / length)),
    seqLen = length,
  } = wishes;
  const size = {
    samples: checkInteger('samples', samples, 1, pictures ? LIMITS.heldPictures : 65_536),
    length: checkInteger('seqLen', seqLen, 1, context),
  };
  if (size.samples * size.length <= LIMITS.calibrationTokens) return size;
  throw new LowbitError(
    'LIMIT_EXCEEDED',
    `${size.samples} windows of ${size.length} tokens pass the limit of ${LIMITS.calibrationTokens} calibration tokens.`,
  );
}

const LEAST_SAMPLE_CHARACTERS = 1 << 22;

/** Bad data should fail before a model is fetched, so the sample is sized for a decoder. `fitRequest` checks the sizes. */
export function loadCalibration(
  source: TextSource,
  { wishes, seed, recipe }: Pick<Request, 'wishes' | 'seed'> & Partial<Request>,
  reading: Reading = {},
): Promise<Corpus> {
  const or = (given: number | undefined, usual: number): number =>
    Number.isInteger(given) && given! > 0 ? given! : usual;
  const [samples, windowTokens] = [
    or(wishes.samples, usualSamples(DECODER_SIZE, recipe)),
    or(wishes.seqLen, DECODER_SIZE.length),
  ];
  const characters = Math.max(LEAST_SAMPLE_CHARACTERS, 2 * samples * windowTokens * CHARACTERS_PER_TOKEN);
  return loadSample('calibration', source, { characters, windowTokens, seed }, reading);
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
  if (architecture.pictures && settings.some(isTwoSided))
    throw new LowbitError('UNSUPPORTED_MODEL', 'Two-sided rounding needs a model that reads text.');
  if (weighs && (rotation.stream || rotation.heads))
    throw new LowbitError('INVALID_RECIPE', 'The Fisher metric cannot be combined with a fused rotation.');
  if (settings.some(isTwoSided) && (rotation.stream || rotation.heads))
    throw new LowbitError('INVALID_RECIPE', 'Two-sided rounding cannot be combined with a fused rotation.');
}

function checkLayers(
  { attention }: ResolvedRecipe,
  settings: ReadonlyMap<string, LayerSettings>,
  graph: Graph,
): void {
  const ofExperts = graph.layers().flatMap(({ name, siblings }) => (siblings ? [settings.get(name)!] : []));
  if (ofExperts.some((own) => isTwoSided(own) || usesFisher(own)))
    throw new LowbitError(
      'UNSUPPORTED_MODEL',
      'An expert sees too few tokens for two-sided rounding and the Fisher metric. Turn them off with an override for "*expert*".',
    );
  if (attention.format !== 'float' && graph.attentionNames().length < graph.nodesOf('attention').length)
    throw new LowbitError(
      'UNSUPPORTED_MODEL',
      "This model's layers share their keys and values, so each cannot round them in its own way. Set attention.format to float.",
    );
}

/** Refuses what this model cannot be given. No tensor is read. */
export function fitRequest(
  request: Request,
  source: OpenedModel,
  engine: Engine,
  warn: (message: string) => void,
): FittedRequest {
  const { wishes, budget, seed } = request;
  const { pictures } = source.architecture;
  const ofKind = pictures?.patch === 1 ? request.forConvolutions : request.forSentences;
  const recipe = ((readsSentences(source) || pictures) && ofKind) || request.recipe;
  if (pictures && (budget || recipe.allocation === 'measured'))
    throw new LowbitError(
      'UNSUPPORTED_MODEL',
      'lowbit does not measure an image classifier\'s layers, as a size and the recipe "best" need. Give bits instead.',
    );
  const bits = recipe.weights.format === 'float' ? undefined : recipe.weights.bits;
  const rotation = rotationFor(recipe.rotation, source.architecture, { bits, warn });
  const model = rotation ? rotatedModel(engine, source, rotation, seed) : source;
  const { graph } = wholeGraph(model.architecture);
  const settings = settingsByLayer(recipe, graph);
  const size = calibrationSize(request, source, tokensToCorrect(recipe, settings, model.architecture));
  checkSearches(recipe, [...settings.values()], source);
  checkLayers(recipe, settings, graph);
  warnOfFallbacks(graph.layers(), settings, warn);
  const plan =
    budget || recipe.allocation === 'measured'
      ? new SizePlan({ budget, source, model, recipe, keepsFormats: wishes.recipe !== undefined, warn })
      : undefined;
  return { ...request, recipe, source, model, rotation, settings, size, plan };
}
