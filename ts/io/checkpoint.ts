import { createHash } from 'node:crypto';
import { join } from 'node:path';
import { LowbitError } from '../common/errors.js';
import { requireUnchanged, stampOfFile } from './file-stamps.js';
import { digestOfFile, statIfPresent } from './files.js';
import { type GgufContents, readGguf } from './gguf/read.js';
import { excerpt, MAX_LISTING_BYTES, readJsonObject } from './json.js';
import {
  ADAPTER_FILES,
  CONFIG_FILE,
  findWeights,
  GENERATION_CONFIG_FILE,
  isSetting,
  listCompanions,
  listFolder,
  VOCABULARY_FILES,
  type WeightFiles,
} from './layout.js';
import { locate, type OpenOptions } from './locate.js';
import { CHUNK_BYTES, readHeader, readTensor, type StoredTensor, type TensorInfo } from './safetensors.js';
import { storeOf, type TensorStore } from './tensor-store.js';

export type { TensorInfo };

/** A PEFT adapter, as its files have it. */
export interface Adapter extends TensorStore {
  config: Record<string, unknown>;
}

interface Contents extends Omit<TensorStore, 'requireUnchanged'> {
  /** The folder that opens this checkpoint again: the adapter's, if there is one. */
  readonly source: string;
  /** Where the tokenizer is: with an adapter that brings its own, or else with the weights. */
  readonly folder: string;
  readonly config: Record<string, unknown>;
  readonly generationConfig: Record<string, unknown>;
  /** The path of each file that travels with the weights, by its name. */
  readonly companions: ReadonlyMap<string, string>;
  /** Size of the weights' files in use. */
  readonly bytes: number;
  /** Whether reading verifies each tensor. */
  readonly hasChecksums: boolean;
  /** Not yet merged into the tensors. */
  readonly adapter?: Adapter;
  /** Files that were found and are not used. */
  readonly warnings: readonly string[];
  /** Of the files that it was read from, by path. */
  readonly stamps: ReadonlyMap<string, string | undefined>;
  /** Of a GGUF file, whose path is then `folder`. Its tensors have GGUF's names, and it has no config. */
  readonly metadata?: GgufContents['metadata'];
  readonly tokenizerFiles?: GgufContents['tokenizerFiles'];
  /** What companions would hold, by their names, where there are no such files. */
  readonly implied?: ReadonlyMap<string, unknown>;
}

/** A folder with a config and safetensors files, or a GGUF model, whose headers are checked. It holds no file open. */
export interface Checkpoint extends Contents {
  requireUnchanged(): Promise<void>;
  /** Some bytes of a tensor, by its name in the files. No checksum covers them. */
  readPart(
    name: string,
    first: number,
    bytes: number,
    consume: Parameters<TensorStore['read']>[1],
  ): Promise<void>;
  /** Of everything that a result depends on: the config, the tensors and the files that travel with them. */
  digest(signal?: AbortSignal): Promise<string>;
}

export const Checkpoint = { open };

async function open(folderOrHubName: string, options: OpenOptions = {}): Promise<Checkpoint> {
  options.signal?.throwIfAborted();
  const { base, adapter: source = base } = await locate(folderOrHubName, options);
  if ((await statIfPresent(base))?.isFile()) return openGguf(base, options);
  const [names, ownNames] = [await listFolder(base), await listFolder(source)];
  const folder = ownNames.some((name) => VOCABULARY_FILES.includes(name)) ? source : base;
  const { companions, unused } = await findCompanions(base, source, folder);
  const stamps = new Map<string, string | undefined>();
  for (const path of [join(base, CONFIG_FILE), join(source, ADAPTER_FILES.config), ...companions.values()])
    stamps.set(path, await stampOfFile(path));

  const config = await readJsonObject(join(base, CONFIG_FILE), MAX_LISTING_BYTES);
  const generation = companions.get(GENERATION_CONFIG_FILE);
  const files = await findWeights(base, names, base);
  const { tensors, bytes } = await readWeights(base, files, options.signal);
  for (const { file, stamp } of tensors.values()) stamps.set(file, stamp);
  return {
    ...readersOf(base, tensors, stamps),
    source,
    folder,
    config,
    generationConfig: generation ? await readJsonObject(generation) : {},
    companions,
    bytes,
    hasChecksums: files.checksums !== undefined,
    adapter: await readAdapter(source, ownNames),
    warnings: unused.map(
      (name) => `${join(source, name)} is not used, as the adapter has no tokenizer.json of its own.`,
    ),
  };
}

async function openGguf(given: string, { signal }: OpenOptions): Promise<Checkpoint> {
  const { path, tensors, stamps, ...contents } = await readGguf(given, signal);
  return {
    ...readersOf(path, tensors, stamps),
    ...contents,
    source: path,
    config: {},
    generationConfig: {},
    companions: new Map(),
    hasChecksums: false,
    warnings: [],
    digest: async () => (await Promise.all([...stamps.keys()].map(digestOfFile))).join(),
  };
}

function readersOf(
  folder: string,
  tensors: ReadonlyMap<string, StoredTensor>,
  stamps: Checkpoint['stamps'],
): TensorStore & Pick<Checkpoint, 'stamps' | 'readPart' | 'requireUnchanged' | 'digest'> {
  return {
    ...storeOf(folder, tensors),
    stamps,
    readPart(
      name: string,
      first: number,
      size: number,
      consume: Parameters<TensorStore['read']>[1],
    ): Promise<void> {
      const whole = tensors.get(name)!;
      const part = { ...whole, position: whole.position + first, bytes: size, checksum: undefined };
      return readTensor(part, new Uint8Array(Math.min(size, CHUNK_BYTES)), consume);
    },
    requireUnchanged: () => requireUnchanged(stamps),
    digest,
  };
}

async function digest(this: Checkpoint, signal?: AbortSignal): Promise<string> {
  const hash = createHash('sha256').update(JSON.stringify(this.config));
  for (const { name, dtype } of this.tensors.values()) {
    hash.update(`${name} ${dtype}`);
    await this.read(name, (chunk) => {
      signal?.throwIfAborted();
      hash.update(chunk);
    });
  }
  for (const [name, path] of this.companions) hash.update(`${name} ${await digestOfFile(path)}`);
  return hash.digest('hex');
}

/** A tokenizer's files stay together, in `ofTokenizer`. Of the others, an adapter's replace its base's. */
async function findCompanions(
  base: string,
  source: string,
  ofTokenizer: string,
): Promise<{ companions: Map<string, string>; unused: string[] }> {
  const companions = new Map<string, string>();
  const unused: string[] = [];
  for (const folder of new Set([base, source])) {
    for (const name of await listCompanions(folder)) {
      if (folder === ofTokenizer || isSetting(name)) companions.set(name, join(folder, name));
      else if (folder === source) unused.push(name);
    }
  }
  return { companions, unused };
}

async function readAdapter(folder: string, names: readonly string[]): Promise<Adapter | undefined> {
  const { config, weights } = ADAPTER_FILES;
  if (!names.includes(config) && !names.includes(weights)) return undefined;
  const missing = [config, weights].find((name) => !names.includes(name));
  if (missing === weights && names.includes('adapter_model.bin'))
    throw new LowbitError(
      'UNSUPPORTED_MODEL',
      `${folder}: expected ${weights}, found only the pickle file adapter_model.bin. Load it with PEFT and call save_pretrained() to convert it.`,
    );
  if (missing)
    throw new LowbitError('INVALID_CHECKPOINT', `${folder} holds half an adapter: ${missing} is missing.`);
  const { tensors } = await readWeights(folder, { files: [weights] });
  return { ...storeOf(folder, tensors), config: await readJsonObject(join(folder, config)) };
}

interface Weights {
  tensors: Map<string, StoredTensor>;
  bytes: number;
}

async function readWeights(
  folder: string,
  { files, index, checksums }: WeightFiles,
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
      if (!index || index.get(tensor.name) === name)
        weights.tensors.set(tensor.name, { ...tensor, checksum: checksums?.get(tensor.name) });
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
