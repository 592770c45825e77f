import { mkdir, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { LowbitError } from '../errors.js';
import type { Checkpoint } from './checkpoint.js';
import { exists, fileError } from './files.js';
import { excerpt, formatJson } from './json.js';
import { COMPANION_FILES, CONFIG_FILE, INDEX_FILE } from './layout.js';
import { byteLength, CHUNK_BYTES, writeTensors, type TensorSource } from './safetensors.js';
import { createStaging, publishStaging } from './staging.js';

export type { TensorSource };

/** Writes a model shard by shard. Calls run in the order they were made. */
export class CheckpointWriter {
  readonly #output: string;
  readonly #staging: string;
  readonly #sourceFolder: string;
  readonly #buffer = new Uint8Array(CHUNK_BYTES);
  readonly #shardOfTensor = new Map<string, number>();
  #shards = 0;
  #fileBytes = 0;
  #tensorBytes = 0;
  #state: 'open' | 'failed' | 'closed' = 'open';
  #lastCall: Promise<unknown> = Promise.resolve();

  private constructor(output: string, staging: string, sourceFolder: string) {
    this.#output = output;
    this.#staging = staging;
    this.#sourceFolder = sourceFolder;
  }

  /** Refuses an output that is a file, a non-empty folder, the input or another job's, or cannot be written. */
  static async create(output: string, source: Checkpoint): Promise<CheckpointWriter> {
    if (typeof output !== 'string' || output === '' || output.includes('\0')) {
      throw new LowbitError('INVALID_ARGUMENT', `Expected an output folder, got ${excerpt(output)}.`);
    }
    const folder = resolve(output);
    try {
      return new CheckpointWriter(folder, await createStaging(folder, source.folder), source.folder);
    } catch (error) {
      throw fileError(error, 'write', folder);
    }
  }

  /** Writes one safetensors file. */
  addShard(tensors: readonly TensorSource[]): Promise<void> {
    return this.#write(async () => {
      for (const tensor of tensors) {
        if (this.#shardOfTensor.has(tensor.name)) {
          throw new LowbitError(
            'INVALID_ARGUMENT',
            `Tensor "${tensor.name}" was written twice to ${this.#output}.`,
          );
        }
        this.#shardOfTensor.set(tensor.name, this.#shards);
        this.#tensorBytes += byteLength(tensor);
      }
      this.#fileBytes += await writeTensors(this.#stagedShard(this.#shards++), tensors, this.#buffer);
    });
  }

  /** Adds the config, the index and the source's companion files, and moves the model into place. */
  finish(config: Record<string, unknown>): Promise<{ bytes: number }> {
    return this.#write(async () => {
      for (let shard = 0; shard < this.#shards; shard++) {
        await rename(this.#stagedShard(shard), join(this.#staging, this.#shardName(shard)));
      }
      for (const name of COMPANION_FILES) {
        const path = join(this.#sourceFolder, name);
        if (!(await exists(path))) continue;
        await mkdir(dirname(join(this.#staging, name)), { recursive: true });
        await this.#addFile(name, await readFile(path));
      }
      const weightMap = [...this.#shardOfTensor].map(([name, shard]) => [name, this.#shardName(shard)]);
      const index = {
        metadata: { total_size: this.#tensorBytes },
        weight_map: Object.fromEntries(weightMap),
      };
      await this.#addFile(INDEX_FILE, formatJson(index));
      await this.#addFile(CONFIG_FILE, formatJson(config));
      await publishStaging(this.#staging, this.#output);
      this.#state = 'closed';
      return { bytes: this.#fileBytes };
    });
  }

  /** Removes what was written. Harmless twice, or after `finish`. */
  abort(): Promise<void> {
    return this.#enqueue(async () => {
      if (this.#state === 'closed') return;
      this.#state = 'closed';
      await rm(this.#staging, { recursive: true, force: true });
    });
  }

  #write<T>(step: () => Promise<T>): Promise<T> {
    return this.#enqueue(() => {
      if (this.#state === 'open') return step();
      throw new LowbitError('DISPOSED', `The writer of ${this.#output} has ${this.#state}.`);
    });
  }

  #enqueue<T>(step: () => Promise<T>): Promise<T> {
    const call = this.#lastCall.then(step).catch((error: unknown) => {
      if (this.#state === 'open') this.#state = 'failed';
      throw fileError(error, 'write', this.#output);
    });
    this.#lastCall = call.catch(() => undefined);
    return call;
  }

  #addFile(name: string, content: string | Buffer): Promise<void> {
    return writeFile(join(this.#staging, name), content, { flush: true });
  }

  /** A shard's final name holds the number of shards, which is known only at the end. */
  #stagedShard(shard: number): string {
    return join(this.#staging, `shard-${shard}`);
  }

  #shardName(shard: number): string {
    const [number, count] = [shard + 1, this.#shards].map((value) => String(value).padStart(5, '0'));
    return `model-${number}-of-${count}.safetensors`;
  }
}
