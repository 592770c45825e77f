import { createHash } from 'node:crypto';
import { join, resolve } from 'node:path';
import { LowbitError } from '../common/errors.js';
import type { JobOptions } from '../common/progress.js';
import { digestOfFile, exists, statIfPresent } from './files.js';
import { downloadModel, parseHubName } from './hub.js';
import { excerpt, readJsonObject } from './json.js';
import {
  COMPANION_FILES,
  CONFIG_FILE,
  findWeights,
  GENERATION_CONFIG_FILE,
  listFolder,
  type WeightFiles,
} from './layout.js';
import { CHUNK_BYTES, readHeader, readTensor, type StoredTensor, type TensorInfo } from './safetensors.js';

export type { TensorInfo };

export interface OpenOptions extends JobOptions {
  /** Called once, before any weights are downloaded or read. It throws to refuse the model. */
  checkConfig?: (config: Record<string, unknown>) => void;
}

interface Weights {
  tensors: Map<string, StoredTensor>;
  bytes: number;
}

export interface TensorStore {
  readonly folder: string;
  readonly tensors: ReadonlyMap<string, TensorInfo>;
  /** Passes chunks of at most 4 MiB, in order, each a whole number of elements, in a reused aligned buffer. */
  read(name: string, consume: (chunk: Uint8Array, byteOffset: number) => void): Promise<void>;
}

export function storeOf(folder: string, tensors: ReadonlyMap<string, StoredTensor>): TensorStore {
  let spare: Uint8Array | undefined;
  const read: TensorStore['read'] = async (name, consume) => {
    const tensor = tensors.get(name);
    if (!tensor) throw new LowbitError('INVALID_CHECKPOINT', `${folder} has no tensor "${name}".`);
    // Taken out while in use, so that concurrent reads each have their own.
    const buffer = spare?.length ? spare : new Uint8Array(CHUNK_BYTES);
    spare = undefined;
    await readTensor(tensor, buffer, consume);
    spare = buffer;
  };
  return { folder, tensors, read };
}

/** A folder with a config and safetensors files, whose headers are checked. It holds no file open. */
export class Checkpoint implements TensorStore {
  readonly folder: string;
  readonly config: Record<string, unknown>;
  readonly generationConfig: Record<string, unknown>;
  /** Size of the safetensors files in use. */
  readonly bytes: number;
  readonly tensors: TensorStore['tensors'];
  readonly read: TensorStore['read'];

  private constructor(
    folder: string,
    config: Record<string, unknown>,
    generationConfig: Record<string, unknown>,
    weights: Weights,
  ) {
    this.folder = folder;
    this.config = config;
    this.generationConfig = generationConfig;
    this.bytes = weights.bytes;
    ({ tensors: this.tensors, read: this.read } = storeOf(folder, weights.tensors));
  }

  static async open(folderOrHubName: string, options: OpenOptions = {}): Promise<Checkpoint> {
    options.signal?.throwIfAborted();
    const folder = await locate(folderOrHubName, options);
    const names = await listFolder(folder);
    const config = await readJsonObject(join(folder, CONFIG_FILE));
    const generationConfig = names.includes(GENERATION_CONFIG_FILE)
      ? await readJsonObject(join(folder, GENERATION_CONFIG_FILE))
      : {};
    const weights = await readWeights(folder, await findWeights(folder, names, folder), options.signal);
    return new Checkpoint(folder, config, generationConfig, weights);
  }

  /** Of everything that a result depends on: the config, the tensors and the files that travel with them. */
  async digest(signal?: AbortSignal): Promise<string> {
    const hash = createHash('sha256').update(JSON.stringify(this.config));
    for (const { name, dtype } of this.tensors.values()) {
      hash.update(`${name} ${dtype}`);
      await this.read(name, (chunk) => {
        signal?.throwIfAborted();
        hash.update(chunk);
      });
    }
    for (const path of COMPANION_FILES.map((name) => join(this.folder, name)))
      hash.update((await exists(path)) ? await digestOfFile(path) : '-');
    return hash.digest('hex');
  }
}

/** The model's folder, downloaded if need be, once `checkConfig` has accepted it. */
async function locate(model: string, options: OpenOptions): Promise<string> {
  if (typeof model !== 'string' || model === '' || model.includes('\0')) {
    throw new LowbitError(
      'INVALID_ARGUMENT',
      `Expected a model's folder or hub name, got ${excerpt(model)}.`,
    );
  }
  const checkConfig = async (folder: string): Promise<void> => {
    const path = join(folder, CONFIG_FILE);
    if (!(await exists(path))) {
      throw new LowbitError(
        'INVALID_CHECKPOINT',
        `${model}: expected a model with ${CONFIG_FILE}, found no such file.`,
      );
    }
    const config = await readJsonObject(path);
    options.checkConfig?.(config);
  };

  const found = await statIfPresent(model);
  if (found?.isDirectory()) {
    await checkConfig(model);
    return resolve(model);
  }
  if (found) {
    throw new LowbitError(
      'INVALID_CHECKPOINT',
      `${model}: expected a folder with ${CONFIG_FILE}, found a file.`,
    );
  }
  const hubModel = parseHubName(model);
  if (!hubModel) {
    throw new LowbitError(
      'NOT_FOUND',
      `The folder ${model} does not exist. A hub name has the form owner/name, as in openai-community/gpt2.`,
    );
  }
  if (!model.includes('@') && (await statIfPresent(model.split('/')[0]!))?.isDirectory()) {
    throw new LowbitError(
      'NOT_FOUND',
      `The folder ${model} does not exist. For the hub's model, write ${model}@main.`,
    );
  }
  return downloadModel(hubModel, checkConfig, options);
}

async function readWeights(
  folder: string,
  { files, index }: WeightFiles,
  signal?: AbortSignal,
): Promise<Weights> {
  const weights: Weights = { tensors: new Map(), bytes: 0 };
  for (const name of files) {
    signal?.throwIfAborted();
    const file = join(folder, name);
    if (!(await statIfPresent(file))?.isFile()) {
      throw new LowbitError('INVALID_CHECKPOINT', `${file}: this shard is missing. Fetch the model again.`);
    }
    const { tensors, bytes } = await readHeader(file);
    weights.bytes += bytes;
    for (const tensor of tensors) {
      if (!index || index.get(tensor.name) === name) weights.tensors.set(tensor.name, tensor);
    }
  }
  for (const [tensor, name] of index ?? []) {
    if (weights.tensors.has(tensor)) continue;
    throw new LowbitError(
      'INVALID_CHECKPOINT',
      `${join(folder, name)}: the index expects tensor ${excerpt(tensor)} here, but the file does not hold it.`,
    );
  }
  return weights;
}
