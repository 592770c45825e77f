// A training job's progress, in one safetensors file that is replaced whole.
import { createHash } from 'node:crypto';
import { rename, rm, writeFile } from 'node:fs/promises';
import { z } from 'zod';
import { LowbitError, messageOf } from '../common/errors.js';
import { exists, fileError } from '../io/files.js';
import { digestOf } from '../io/journal.js';
import { MAX_JSON_BYTES } from '../io/json.js';
import {
  CHUNK_BYTES,
  readHeader,
  readTensor,
  type StoredTensor,
  type TensorSource,
  writeTensors,
} from '../io/safetensors.js';
import { storeOf } from '../io/tensor-store.js';
import type { Matrix } from '../native/memory.js';
import { readBytes } from '../runtime/tensors.js';

const recordSchema = z.object({ job: z.string(), losses: z.array(z.number()) });

const DIGEST_BYTES = 32;

export const STATE_SUFFIX = '.lowbit-state';

/** The tensors `record`, which is JSON, and `digest`, a SHA-256 of the names and bytes before it, follow the floats. */
export class SavedState {
  readonly #job: string;

  /** `job` is everything that must be the same for a state to be taken up. */
  constructor(
    readonly path: string,
    job: unknown,
  ) {
    this.#job = digestOf(JSON.stringify(job));
  }

  async save(state: ReadonlyMap<string, Matrix>, losses: readonly number[]): Promise<void> {
    const hash = createHash('sha256');
    const record = Buffer.from(JSON.stringify({ job: this.#job, losses }));
    const hashed = (source: TensorSource): TensorSource => ({
      ...source,
      fill(chunk: Uint8Array, offset: number): void {
        source.fill(chunk, offset);
        hash.update(offset === 0 ? source.name : '').update(chunk);
      },
    });
    const floats = [...state].map(([name, values]): TensorSource => ({
      name,
      dtype: 'F32',
      shape: [values.rows, values.columns],
      fill: (chunk, offset) => values.asBytes().read(chunk, offset),
    }));
    const tensors: TensorSource[] = [
      ...floats.map(hashed),
      hashed({
        name: 'record',
        dtype: 'U8',
        shape: [record.length],
        fill: (chunk, offset) => record.copy(chunk, 0, offset),
      }),
      { name: 'digest', dtype: 'U8', shape: [DIGEST_BYTES], fill: (chunk) => chunk.set(hash.digest()) },
    ];
    try {
      await rm(this.#partial, { force: true });
      await writeTensors(this.#partial, tensors, new Uint8Array(CHUNK_BYTES));
      await rename(this.#partial, this.path);
    } catch (error) {
      await rm(this.#partial, { force: true }).catch(() => undefined);
      throw fileError(error, 'write', this.path);
    }
  }

  /**
   * The losses so far, if there is a state. It throws for one of another job. A damaged one is set aside, unless its
   * name leaves it open whether it was ever a state.
   */
  async losses(warn: (message: string) => void): Promise<number[] | undefined> {
    if (!(await exists(this.path))) return undefined;
    let record: z.infer<typeof recordSchema>;
    try {
      record = recordSchema.parse(JSON.parse((await this.#verifiedRecord()).toString()));
    } catch (cause) {
      if (cause instanceof LowbitError && cause.code === 'IO_FAILED') throw cause;
      const damage = `The training state ${this.path} is damaged (${messageOf(cause).split('\n')[0]}).`;
      if (!this.path.endsWith(STATE_SUFFIX))
        throw new LowbitError('INVALID_CHECKPOINT', `${damage} Remove it to start again.`, { cause });
      await rename(this.path, `${this.path}.damaged`).catch((error: unknown) => {
        throw fileError(error, 'write', this.path);
      });
      warn(`${damage} Training started again, and the file is now ${this.path}.damaged.`);
      return undefined;
    }
    if (record.job === this.#job) return record.losses;
    throw new LowbitError(
      'OUTPUT_EXISTS',
      `${this.path} is the state of a job with another model, text, recipe or settings. Remove it, or choose another output.`,
    );
  }

  /** After `losses` has found a state. */
  async restore(state: ReadonlyMap<string, Matrix>): Promise<void> {
    const { tensors } = await readHeader(this.path);
    const store = storeOf(this.path, new Map(tensors.map((tensor) => [tensor.name, tensor])));
    for (const [name, values] of state) await readBytes(store, name, values.asBytes());
  }

  /** So that a job does not learn it hours in. */
  async checkWritable(): Promise<void> {
    try {
      await writeFile(this.#partial, '');
      await rm(this.#partial);
    } catch (error) {
      throw fileError(error, 'write', this.path);
    }
  }

  async remove(): Promise<void> {
    await Promise.all([this.path, this.#partial].map((path) => rm(path, { force: true })));
  }

  get #partial(): string {
    return `${this.path}.partial`;
  }

  async #verifiedRecord(): Promise<Buffer> {
    const { tensors } = await readHeader(this.path);
    const named = (name: string): StoredTensor | undefined => tensors.find((tensor) => tensor.name === name);
    const [hash, buffer] = [createHash('sha256'), new Uint8Array(CHUNK_BYTES)];
    for (const tensor of tensors.filter(({ name }) => name !== 'digest')) {
      hash.update(tensor.name);
      await readTensor(tensor, buffer, (chunk) => hash.update(chunk));
    }
    if (!hash.digest().equals(await readWhole(named('digest')))) throw new Error('its checksum is wrong');
    return readWhole(named('record'));
  }
}

async function readWhole(tensor: StoredTensor | undefined): Promise<Buffer> {
  if (!tensor || tensor.bytes > 2 * MAX_JSON_BYTES) throw new Error('its record is missing or too long');
  const whole = Buffer.alloc(tensor.bytes);
  await readTensor(tensor, new Uint8Array(CHUNK_BYTES), (chunk, offset) => whole.set(chunk, offset));
  return whole;
}
