// What a comparison is made of: recipes to quantize with, and models that are finished already.
import { basename, join } from 'node:path';
import { checkString, describe, invalidArgument } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import { LIMITS } from '../common/limits.js';
import { statIfPresent } from '../io/files.js';
import { type OpenedModel, openModel } from '../models/open.js';
import type { Engine } from '../native/engine.js';
import {
  type FittedRequest,
  fitRequest,
  type LocalQuantizeOptions,
  readRequest,
  type Request,
} from '../pipeline/quantize-options.js';
import { looksLikeSize } from '../pipeline/size/budget.js';
import { PRESETS } from '../recipes/presets.js';
import type { Recipe } from '../recipes/schema.js';
import { type Architecture, wholeGraph } from '../runtime/graph.js';
import type { Checkpointed } from '../runtime/tensors.js';
import { rotatedModel } from '../transforms/rotation.js';

const MAKING_OPTIONS = ['bits', 'calibration', 'samples', 'seqLen', 'seed', 'keep'] as const;

export interface EntryOptions extends Pick<
  LocalQuantizeOptions,
  'bits' | 'calibration' | 'samples' | 'seqLen' | 'seed'
> {
  /** Presets' names, JSON files, recipes, sizes such as "3.5bpw", or folders of models that lowbit has saved. */
  recipes: readonly (string | Recipe)[];
  /** A folder in which the quantized models stay, each in a new folder named after its entry. */
  keep?: string;
}

type Asked = { name: string } & ({ request: Request; kept?: string } | { finished: OpenedModel });

export interface RecipeEntry {
  name: string;
  request: FittedRequest;
  /** The folder in which its model stays. */
  kept?: string;
}

export interface FinishedEntry {
  name: string;
  finished: OpenedModel;
  /** The float model, rotated as the finished one is. */
  floats: Checkpointed;
}

export type Entry = RecipeEntry | FinishedEntry;

const LONGEST_FOLDER_NAME = 60;

/** Differs from those `taken` on any file system. */
function folderName(entry: string, taken: Set<string>): string {
  const words = basename(entry)
    .replace(/\.json$/i, '')
    .replace(/[^\p{L}\p{N}._-]+/gu, '-')
    .replace(/^[.-]+/, '');
  const stem = [...words].slice(0, LONGEST_FOLDER_NAME).join('').normalize() || 'recipe';
  let name = stem;
  for (let number = 2; taken.has(name.toLowerCase()); number++) name = `${stem}-${number}`;
  taken.add(name.toLowerCase());
  return name;
}

async function openFinished(folder: string): Promise<OpenedModel> {
  const model = await openModel(folder);
  if (model.manifest ?? model.foreign) return model;
  throw new LowbitError(
    'INVALID_ARGUMENT',
    `Expected ${folder} to be a quantized model, but it is a float one.`,
  );
}

/** Makes the checks that need no float model. */
export async function readEntries(options: EntryOptions): Promise<Asked[]> {
  const { recipes, bits, samples, seqLen, seed } = options;
  if (!Array.isArray(recipes) || recipes.length === 0)
    throw invalidArgument('recipes', 'a list of presets, files, recipes, sizes or folders', recipes);
  if (recipes.length > LIMITS.comparedRecipes)
    throw new LowbitError(
      'LIMIT_EXCEEDED',
      `${recipes.length} recipes pass the limit of ${LIMITS.comparedRecipes}.`,
    );
  const keep = options.keep === undefined ? undefined : checkString('keep', options.keep);
  const entries: Asked[] = [];
  const folders = new Set<string>();
  for (const [index, given] of (recipes as readonly (string | Recipe)[]).entries()) {
    const isObject = typeof given === 'object' && given !== null;
    const name = isObject ? `recipe ${index + 1}` : checkString('each recipe', given);
    if (entries.some((entry) => entry.name === name))
      throw new LowbitError('INVALID_ARGUMENT', `The recipe ${describe(name)} is listed twice.`);
    const isSize = looksLikeSize(name);
    const mayBePath = !isObject && !isSize && !PRESETS.has(name);
    const isGguf = /\.gguf$/i.test(name);
    if (mayBePath && (isGguf || (await statIfPresent(name).catch(() => undefined))?.isDirectory())) {
      entries.push({ name, finished: await openFinished(name) });
    } else {
      const request = await readRequest({
        ...(isSize ? { size: name } : { recipe: given }),
        bits,
        samples,
        seqLen,
        seed,
      });
      entries.push({ name, request, kept: keep && join(keep, folderName(name, folders)) });
    }
  }
  const unused =
    entries.every((entry) => 'finished' in entry) && MAKING_OPTIONS.find((key) => options[key] !== undefined);
  if (unused)
    throw new LowbitError(
      'INVALID_ARGUMENT',
      `The option "${unused}" cannot apply: every entry is a finished model.`,
    );
  return entries;
}

function shapesOf(architecture: Architecture, withNames: boolean): string {
  const layers = wholeGraph(architecture).graph.layers();
  return JSON.stringify([
    architecture.kind,
    layers.map(({ name, outputs, inputs }) => [withNames && name, outputs, inputs]),
  ]);
}

/** Refuses what does not suit the float model. No tensor is read. */
export function fitEntry(asked: Asked, source: OpenedModel, engine: Engine): Entry {
  if ('request' in asked) return { ...asked, request: fitRequest(asked.request, source, engine, () => {}) };
  const { described, manifest, foreign } = asked.finished;
  // GGUF does not keep the names.
  if (shapesOf(described, !foreign) !== shapesOf(source.architecture, !foreign))
    throw new LowbitError(
      'INVALID_ARGUMENT',
      `${asked.name} was not made from ${source.checkpoint.source}: their layers differ in names or shapes.`,
    );
  const { rotation, seed = 0 } = manifest ?? {};
  return { ...asked, floats: rotation ? rotatedModel(engine, source, rotation, seed) : source };
}
