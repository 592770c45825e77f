// Which files of a folder, or of a hub repository, make up a checkpoint.

import { readdir } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { LowbitError } from '../common/errors.js';
import { exists, fileError } from './files.js';
import { excerpt, isRecord, MAX_LISTING_BYTES, readJsonObject } from './json.js';
import { checkTensorCount } from './safetensors.js';

export const CONFIG_FILE = 'config.json';
export const GENERATION_CONFIG_FILE = 'generation_config.json';
export const PREPROCESSOR_FILE = 'preprocessor_config.json';
/** Each layer of each expert has several. */
const MAX_LISTED_TENSORS = 500_000;

export const INDEX_FILE = 'model.safetensors.index.json';
export const VOCABULARY_FILES = [
  'tokenizer.json',
  'vocab.json',
  'merges.txt',
  'tokenizer.model',
  'vocab.txt',
];

export const ADAPTER_FILES = { config: 'adapter_config.json', weights: 'adapter_model.safetensors' };

export const SENTENCE_FILES = {
  modules: 'modules.json',
  model: 'config_sentence_transformers.json',
};

/** The folders of the modules after the transformer, and what they may hold. */
export const MODULE_FOLDER = /^[1-9]_(Pooling|Dense|Normalize|LogitScore)$/;
export const MODULE_FILES = { config: CONFIG_FILE, weights: 'model.safetensors' };

function isModuleFile(name: string): boolean {
  return MODULE_FOLDER.test(dirname(name)) && Object.values(MODULE_FILES).includes(basename(name));
}

/** sentence-transformers reads the first of these that it finds. */
export const SENTENCE_TEXT_FILES = [
  'bert',
  'roberta',
  'distilbert',
  'camembert',
  'albert',
  'xlm-roberta',
  'xlnet',
].map((family) => `sentence_${family}_config.json`);

const SETTINGS_FILES = [
  GENERATION_CONFIG_FILE,
  PREPROCESSOR_FILE,
  ...Object.values(SENTENCE_FILES),
  ...SENTENCE_TEXT_FILES,
];

/** Whether a companion is no part of the tokenizer. */
export function isSetting(name: string): boolean {
  return SETTINGS_FILES.includes(name) || isModuleFile(name);
}

/** What travels with the weights: downloaded beside them, and copied into a quantized model. */
export const COMPANION_FILES = [
  ...SETTINGS_FILES,
  ...VOCABULARY_FILES,
  'tokenizer_config.json',
  'special_tokens_map.json',
  'added_tokens.json',
  'chat_template.jinja',
  'chat_template.json',
];

export const TEMPLATES_FOLDER = 'additional_chat_templates';

export function isCompanion(name: string): boolean {
  return (
    COMPANION_FILES.includes(name) ||
    isModuleFile(name) ||
    (dirname(name) === TEMPLATES_FOLDER && name.endsWith('.jinja') && staysInside(name))
  );
}

/** The companions that a folder has. */
export async function listCompanions(folder: string): Promise<string[]> {
  const templates = await readdir(join(folder, TEMPLATES_FOLDER)).catch(() => []);
  const named = withSuffix(templates.toSorted(), /\.jinja$/).map((name) => `${TEMPLATES_FOLDER}/${name}`);
  const modules = (await readdir(folder).catch(() => []))
    .filter((name) => MODULE_FOLDER.test(name))
    .toSorted();
  const ofModules = modules.flatMap((module) =>
    Object.values(MODULE_FILES).map((name) => `${module}/${name}`),
  );
  const candidates = [...COMPANION_FILES, ...named, ...ofModules];
  const present = await Promise.all(candidates.map((name) => exists(join(folder, name))));
  return candidates.filter((_, index) => present[index]);
}

export interface WeightFiles {
  files: string[];
  /** The file of each tensor, where an index says so. */
  index?: Map<string, string>;
  /** The CRC-32 of each tensor, in a model that lowbit has saved. */
  checksums?: Map<string, number>;
}

export async function listFolder(folder: string): Promise<string[]> {
  try {
    return (await readdir(folder)).toSorted();
  } catch (error) {
    throw fileError(error, 'read', folder);
  }
}

/** Leaves out subfolders, and hidden files such as the "._" twins that macOS puts in archives. */
function withSuffix(names: readonly string[], suffix: RegExp): string[] {
  return names.filter((name) => suffix.test(name) && !/^\.|[/\\]/.test(name));
}

/** Whether the names are those of an adapter whose base model lies elsewhere. */
export function isAdapterAlone(names: readonly string[]): boolean {
  const hasBase =
    names.includes(CONFIG_FILE) && (findIndex(names) !== undefined || modelFiles(names).length > 0);
  return names.includes(ADAPTER_FILES.config) && !hasBase;
}

function modelFiles(names: readonly string[]): string[] {
  return withSuffix(names, /\.safetensors$/).filter((name) => name !== ADAPTER_FILES.weights);
}

export function findIndex(names: readonly string[]): string | undefined {
  if (names.includes(INDEX_FILE)) return INDEX_FILE;
  const others = withSuffix(names, /\.safetensors\.index\.json$/);
  return others.length === 1 && !names.includes('model.safetensors') ? others[0] : undefined;
}

/** Picks the weights among `names`. The index, if there is one, must be in `folder`. */
export async function findWeights(
  folder: string,
  names: readonly string[],
  model: string,
): Promise<WeightFiles> {
  const indexName = findIndex(names);
  if (indexName !== undefined) return readIndex(join(folder, indexName));
  if (names.includes('model.safetensors')) return { files: ['model.safetensors'] };
  const files = modelFiles(names);
  if (files.length === 0) throw noWeights(names, model);
  if (files.length === 1 && !/-of-(?!0*1\.)\d+\.safetensors$/.test(files[0]!)) return { files };
  throw new LowbitError(
    'INVALID_CHECKPOINT',
    `${model}: expected one safetensors file, or shards with ${INDEX_FILE}, found ${excerpt(files)} and no index.`,
  );
}

function noWeights(names: readonly string[], model: string): LowbitError {
  const pickles = withSuffix(names, /(?<!^training_args)\.(bin|pt|pth|ckpt|pkl)$/);
  const others = pickles.length > 0 ? pickles : withSuffix(names, /\.(onnx|h5|msgpack)$/);
  if (others.length === 0) {
    return new LowbitError('INVALID_CHECKPOINT', `${model}: expected safetensors files, found none.`);
  }
  return new LowbitError(
    'UNSUPPORTED_MODEL',
    `${model}: expected safetensors files, found only ${pickles.length > 0 ? 'the pickle files ' : ''}` +
      `${excerpt(others)}. Load the model with transformers and call save_pretrained() to convert it.`,
  );
}

async function readIndex(path: string): Promise<WeightFiles> {
  const refuse = (expected: string, found: unknown): LowbitError =>
    new LowbitError('INVALID_CHECKPOINT', `${path}: expected ${expected}, found ${excerpt(found)}.`);
  const { weight_map: weightMap, crc32 } = await readJsonObject(path, MAX_LISTING_BYTES);
  const entries = isRecord(weightMap) ? Object.entries(weightMap) : [];
  if (entries.length === 0) throw refuse('a "weight_map" from tensors to files', weightMap);
  checkTensorCount(entries.length, path, MAX_LISTED_TENSORS);
  for (const [, file] of entries) {
    if (typeof file !== 'string' || !staysInside(file)) throw refuse('a shard inside the folder', file);
  }
  const index = new Map(entries as [string, string][]);
  const files = [...new Set(index.values())];
  if (!isRecord(crc32)) return { files, index };
  const checksums = [...index.keys()].map((name): [string, number] => {
    if (Number.isInteger(crc32[name])) return [name, crc32[name] as number];
    throw refuse(`a checksum for the tensor ${excerpt(name)}`, crc32[name]);
  });
  return { files, index, checksums: new Map(checksums) };
}

/** Judges the name alone: in the hub's cache every file is a link that leads out of the folder. */
export function staysInside(name: string): boolean {
  return (
    !/^[a-z]:|\\/i.test(name) &&
    !name.includes('\0') &&
    name.split('/').every((part) => part !== '' && part !== '..')
  );
}
