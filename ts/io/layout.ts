// Which files of a folder, or of a hub repository, make up a checkpoint.

import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { LowbitError } from '../common/errors.js';
import { fileError } from './files.js';
import { excerpt, isRecord, readJsonObject } from './json.js';
import { checkTensorCount } from './safetensors.js';

export const CONFIG_FILE = 'config.json';
export const GENERATION_CONFIG_FILE = 'generation_config.json';
export const INDEX_FILE = 'model.safetensors.index.json';
export const VOCABULARY_FILES = [
  'tokenizer.json',
  'vocab.json',
  'merges.txt',
  'tokenizer.model',
  'vocab.txt',
];

export const SENTENCE_FILES = {
  modules: 'modules.json',
  pooling: '1_Pooling/config.json',
  text: 'sentence_bert_config.json',
};

/** What travels with the weights: downloaded beside them, and copied into a quantized model. */
export const COMPANION_FILES = [
  GENERATION_CONFIG_FILE,
  ...VOCABULARY_FILES,
  'tokenizer_config.json',
  'special_tokens_map.json',
  'added_tokens.json',
  'chat_template.jinja',
  'chat_template.json',
  ...Object.values(SENTENCE_FILES),
  'config_sentence_transformers.json',
];

export interface WeightFiles {
  files: string[];
  /** The file of each tensor, where an index says so. */
  index?: Map<string, string>;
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
  if (indexName !== undefined) {
    const index = await readIndex(join(folder, indexName));
    return { files: [...new Set(index.values())], index };
  }
  if (names.includes('model.safetensors')) return { files: ['model.safetensors'] };
  const files = withSuffix(names, /\.safetensors$/);
  if (files.length === 0) throw noWeights(names, model);
  if (files.length === 1 && !/-of-(?!0*1\.)\d+\.safetensors$/.test(files[0]!)) return { files };
  throw new LowbitError(
    'INVALID_CHECKPOINT',
    `${model}: expected one safetensors file, or shards with ${INDEX_FILE}, found ${excerpt(files)} and no index.`,
  );
}

function noWeights(names: readonly string[], model: string): LowbitError {
  const pickles = withSuffix(names, /(?<!^training_args)\.(bin|pt|pth|ckpt|pkl)$/);
  const others = pickles.length > 0 ? pickles : withSuffix(names, /\.(gguf|onnx|h5|msgpack)$/);
  if (others.length === 0) {
    return new LowbitError('INVALID_CHECKPOINT', `${model}: expected safetensors files, found none.`);
  }
  return new LowbitError(
    'UNSUPPORTED_MODEL',
    `${model}: expected safetensors files, found only ${pickles.length > 0 ? 'the pickle files ' : ''}` +
      `${excerpt(others)}. Load the model with transformers and call save_pretrained() to convert it.`,
  );
}

async function readIndex(path: string): Promise<Map<string, string>> {
  const refuse = (expected: string, found: unknown): LowbitError =>
    new LowbitError('INVALID_CHECKPOINT', `${path}: expected ${expected}, found ${excerpt(found)}.`);
  const { weight_map: weightMap } = await readJsonObject(path);
  const entries = isRecord(weightMap) ? Object.entries(weightMap) : [];
  if (entries.length === 0) throw refuse('a "weight_map" from tensors to files', weightMap);
  checkTensorCount(entries.length, path);
  for (const [, file] of entries) {
    if (typeof file !== 'string' || !staysInside(file)) throw refuse('a shard inside the folder', file);
  }
  return new Map(entries as [string, string][]);
}

/** Judges the name alone: in the hub's cache every file is a link that leads out of the folder. */
export function staysInside(name: string): boolean {
  return (
    !/^[a-z]:|\\/i.test(name) &&
    !name.includes('\0') &&
    name.split('/').every((part) => part !== '' && part !== '..')
  );
}
