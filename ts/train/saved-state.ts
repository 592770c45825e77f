// A training job's progress, in one safetensors file that is replaced whole.
import { createHash } from 'node:crypto';
import { rename, rm, writeFile } from 'node:fs/promises';
import { z } from 'zod';
import { LowbitError, messageOf } from '../errors.js';
import { exists, fileError } from '../io/files.js';
import { MAX_JSON_BYTES } from '../io/json.js';
import {
  CHUNK_BYTES,
  readHeader,
  readTensor,
  type StoredTensor,
  type TensorSource,
  writeTensors,
} from '../io/safetensors.js';
import type { Matrix } from '../native/memory.js';

const recordSchema = z.object({ job: z.string(), losses: z.array(z.number()) });

const DIGEST_BYTES = 32;

/** The tensors `record`, which is JSON, and `digest`, a SHA-256 of all before it, follow the floats. */
export class SavedState {
  readonly #job: string;

  /** `job` is everything that must be the same for a state to be taken up. */
  constructor(
    readonly path: string,
    job: unknown,
  ) {
    this.#job = createHash('sha256').update(JSON.stringify(job)).digest('hex');
  }

  async save(state: ReadonlyMap<string, Matrix>, losses: readonly number[]): Promise<void> {
    const hash = createHash('sha256');
    const record = Buffer.from(JSON.stringify({ job: this.#job, losses }));
    const hashed = (source: TensorSource): TensorSource => ({
      ...source,
      fill(chunk: Uint8Array, offset: number): void {
        source.fill(chunk, offset);
        hash.update(chunk);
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

  /** The losses so far, if there is a state. It throws for one of another job, or a damaged one. */
  async losses(): Promise<number[] | undefined> {
    if (!(await exists(this.path))) return undefined;
    const { job, losses } = await this.#reading(async (tensors) =>
      recordSchema.parse(JSON.parse((await readWhole(tensors.get('record'))).toString())),
    );
    if (job === this.#job) return losses;
    throw new LowbitError(
      'OUTPUT_EXISTS',
      `${this.path} is the state of a job with another model, text, recipe or settings. Remove it, or choose another output.`,
    );
  }

  restore(state: ReadonlyMap<string, Matrix>): Promise<void> {
    return this.#reading(async (tensors) => {
      const hash = createHash('sha256');
      const buffer = new Uint8Array(CHUNK_BYTES);
      for (const [name, values] of state) {
        const [stored, bytes] = [tensors.get(name), values.asBytes()];
        if (stored?.bytes !== bytes.size) throw new Error(`"${name}" is missing or has another size`);
        await readTensor(stored, buffer, (chunk, offset) => {
          hash.update(chunk);
          bytes.write(chunk, offset);
        });
      }
      hash.update(await readWhole(tensors.get('record')));
      if (!hash.digest().equals(await readWhole(tensors.get('digest'))))
        throw new Error('its checksum is wrong');
    });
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

  async #reading<Result>(read: (tensors: Map<string, StoredTensor>) => Promise<Result>): Promise<Result> {
    try {
      return await read(
        new Map((await readHeader(this.path)).tensors.map((tensor) => [tensor.name, tensor])),
      );
    } catch (cause) {
      if (cause instanceof LowbitError && cause.code === 'IO_FAILED') throw cause;
      const reason = messageOf(cause).split('\n')[0];
      throw new LowbitError(
        'INVALID_CHECKPOINT',
        `The training state ${this.path} is damaged (${reason}). Remove it to start again.`,
        { cause },
      );
    }
  }
}

async function readWhole(tensor: StoredTensor | undefined): Promise<Buffer> {
  if (!tensor || tensor.bytes > 2 * MAX_JSON_BYTES) throw new Error('its record is missing or too long');
  const whole = Buffer.alloc(tensor.bytes);
  await readTensor(tensor, new Uint8Array(CHUNK_BYTES), (chunk, offset) => whole.set(chunk, offset));
  return whole;
}
