// The keys of a GGUF file's architecture. It keeps track of those that were read.
import { z } from 'zod';
import { LIMITS } from '../../common/limits.js';
import { parseWith } from '../../common/schema.js';
import type { Checkpoint } from '../../io/checkpoint.js';

export class Keys {
  readonly architecture: string;
  readonly #read = new Set<string>();

  constructor(readonly checkpoint: Checkpoint) {
    this.architecture = this.general('general.architecture', z.string());
  }

  general<Value>(key: string, schema: z.ZodType<Value>): Value {
    this.#read.add(key);
    const { metadata, folder } = this.checkpoint;
    return parseWith(schema, metadata!.get(key), 'INVALID_CHECKPOINT', `${folder}: ${key}`);
  }

  /** `key` is without the architecture's name. */
  get<Value>(key: string, schema: z.ZodType<Value>): Value {
    return this.general(`${this.architecture}.${key}`, schema);
  }

  number(key: string): number | undefined {
    return this.get(key, z.number().optional());
  }

  /** Without the layers that only draft tokens. */
  get depth(): number {
    const count = z.int().min(0).max(LIMITS.depth);
    return this.get('block_count', count) - this.get('nextn_predict_layers', count.default(0));
  }

  /** One for each layer, from a list or from one for all. */
  ofLayers(key: string): (number | undefined)[] {
    const found = this.get(key, z.union([z.number(), z.array(z.number())]).optional());
    return Array.from({ length: this.depth }, (_, index) => (Array.isArray(found) ? found[index] : found));
  }

  /** The number that all layers have, if they do not have 0. The tensors' shapes show whether they do. */
  ofAll(key: string): number | undefined {
    return this.ofLayers(key).find((value) => value);
  }

  shapeOf(tensor: string): readonly number[] | undefined {
    return this.checkpoint.tensors.get(tensor)?.shape;
  }

  unread(): string[] {
    const isOwn = (key: string): boolean => key.startsWith(`${this.architecture}.`);
    return [...this.checkpoint.metadata!.keys()].filter((key) => isOwn(key) && !this.#read.has(key));
  }
}
