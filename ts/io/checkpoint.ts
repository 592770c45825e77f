import { join, resolve } from 'node:path';
import { LowbitError } from '../errors.js';
import type { JobOptions } from '../progress.js';
import { exists, statIfPresent } from './files.js';
import { downloadModel, parseHubName } from './hub.js';
import { excerpt, readJsonObject } from './json.js';
import { CONFIG_FILE, findWeights, GENERATION_CONFIG_FILE, listFolder, type WeightFiles } from './layout.js';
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

/** A folder with a config and safetensors files, whose headers are checked. It holds no file open. */
export class Checkpoint {
  readonly folder: string;
  readonly config: Record<string, unknown>;
  readonly generationConfig: Record<string, unknown>;
  /** Size of the safetensors files in use. */
  readonly bytes: number;
  readonly #tensors: ReadonlyMap<string, StoredTensor>;
  #spareBuffer: Uint8Array | undefined;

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
    this.#tensors = weights.tensors;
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

  get tensors(): ReadonlyMap<string, TensorInfo> {
    return this.#tensors;
  }

  /** Passes chunks of at most 4 MiB, in order, each a whole number of elements, in a reused aligned buffer. */
  async read(name: string, consume: (chunk: Uint8Array, byteOffset: number) => void): Promise<void> {
    const tensor = this.#tensors.get(name);
    if (!tensor) throw new LowbitError('INVALID_CHECKPOINT', `${this.folder} has no tensor "${name}".`);
    // Taken out while in use, so that concurrent reads each have their own.
    const buffer = this.#spareBuffer?.length ? this.#spareBuffer : new Uint8Array(CHUNK_BYTES);
    this.#spareBuffer = undefined;
    await readTensor(tensor, buffer, consume);
    this.#spareBuffer = buffer;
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
