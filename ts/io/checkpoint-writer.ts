import { link, mkdir, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { LowbitError } from '../common/errors.js';
import type { Checkpoint, TensorInfo } from './checkpoint.js';
import { digestOfFile, fileError } from './files.js';
import { formatJson } from './json.js';
import { CONFIG_FILE, INDEX_FILE } from './layout.js';
import { byteLength, CHUNK_BYTES, readHeader, type TensorSource, writeTensors } from './safetensors.js';
import type { Staging } from './staging.js';
import { checksumOf, storeOf, type TensorStore } from './tensor-store.js';

export type { TensorSource };

/** Writes a model shard by shard. The shards may come in any order, and their numbers may have gaps. */
export class CheckpointWriter {
  readonly #buffer = new Uint8Array(CHUNK_BYTES);
  readonly #shardOfTensor = new Map<string, number>();
  readonly #fileBytes = new Map<number, number>();
  readonly #checksums = new Map<string, number>();
  #tensorBytes = 0;

  constructor(
    readonly staging: Staging,
    private readonly source: Checkpoint,
  ) {}

  /** Of the shards so far. */
  get bytes(): number {
    return [...this.#fileBytes.values()].reduce((sum, bytes) => sum + bytes, 0);
  }

  async addShard(shard: number, tensors: readonly TensorSource[]): Promise<void> {
    const path = this.#staged(shard);
    try {
      await rm(path, { force: true });
      const { bytes, checksums } = await writeTensors(path, tensors, this.#buffer);
      this.#list(shard, tensors, bytes);
      for (const [name, checksum] of checksums) this.#checksums.set(name, checksum);
    } catch (error) {
      // A full disk gets its room back.
      await rm(path, { force: true }).catch(() => undefined);
      throw fileError(error, 'write', this.staging.output);
    }
  }

  /** Nothing if there is no such file, or it cannot be read. */
  digestOfShard(shard: number): Promise<string | undefined> {
    return digestOfFile(this.#staged(shard)).catch(() => undefined);
  }

  /** Takes up a shard that an earlier run wrote. */
  async keepShard(shard: number): Promise<TensorStore> {
    const { tensors, bytes } = await readHeader(this.#staged(shard));
    this.#list(shard, tensors, bytes);
    const store = storeOf(this.staging.output, new Map(tensors.map((tensor) => [tensor.name, tensor])));
    for (const { name } of tensors) this.#checksums.set(name, await checksumOf(store, name));
    return store;
  }

  /** Adds the config, the index and the source's companion files, and moves the model into place. */
  async finish(config: Record<string, unknown>): Promise<void> {
    const { result, output } = this.staging;
    const addFile = async (name: string, content: string | Buffer): Promise<void> => {
      await mkdir(dirname(join(result, name)), { recursive: true });
      await writeFile(join(result, name), content, { flush: true });
    };
    const shards = [...this.#fileBytes.keys()].toSorted((a, b) => a - b);
    const names = new Map(shards.map((shard, rank) => [shard, shardName(rank, shards.length)]));
    const weightMap = [...this.#shardOfTensor]
      .toSorted(([a], [b]) => (a < b ? -1 : 1))
      .map(([name, shard]) => [name, names.get(shard)!] as const);
    // Other tools may change a tensor and keep the index, so an export lists no checksums.
    const isOwn =
      (config.quantization_config as { quant_method?: string } | undefined)?.quant_method === 'lowbit';
    await this.source.requireUnchanged();
    try {
      const index = {
        metadata: { total_size: this.#tensorBytes },
        weight_map: Object.fromEntries(weightMap),
        ...(isOwn && {
          crc32: Object.fromEntries(weightMap.map(([name]) => [name, this.#checksums.get(name)])),
        }),
      };
      await addFile(INDEX_FILE, formatJson(index));
      for (const [name, path] of this.source.companions) await addFile(name, await readFile(path));
      await this.source.requireUnchanged();
      await addFile(CONFIG_FILE, formatJson(config).replace(WHOLE_FLOATS, '$&.0'));
      // A link leaves the shard where a resumed job looks for it. Some file systems have none.
      for (const [shard, name] of names) {
        const [from, to] = [this.#staged(shard), join(result, name)];
        await link(from, to).catch(() => rename(from, to));
      }
      await this.staging.publish();
    } catch (error) {
      throw fileError(error, 'write', output);
    }
  }

  #list(
    shard: number,
    tensors: readonly Pick<TensorInfo, 'name' | 'dtype' | 'shape'>[],
    bytes: number,
  ): void {
    for (const tensor of tensors) {
      if (this.#shardOfTensor.has(tensor.name))
        throw new LowbitError(
          'INVALID_ARGUMENT',
          `Tensor "${tensor.name}" was written twice to ${this.staging.output}.`,
        );
      this.#shardOfTensor.set(tensor.name, shard);
      this.#tensorBytes += byteLength(tensor);
    }
    this.#fileBytes.set(shard, bytes);
  }

  #staged(shard: number): string {
    return this.staging.pathOf(`shard-${shard}`);
  }
}

/** Fields at the top of a config that transformers refuses as integers. JavaScript writes 7.0 as 7. */
const WHOLE_FLOATS =
  /^ {2}"(\w+_(dropout|prob|softcapping|eps|epsilon)|initializer_range|router_\w+|swiglu_\w+)": -?\d+(?=,?$)/gm;

function shardName(rank: number, shards: number): string {
  const [number, count] = [rank + 1, shards].map((value) => String(value).padStart(5, '0'));
  return `model-${number}-of-${count}.safetensors`;
}
