// What the architectures' configs have in common.
import { z } from 'zod';
import { describe } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import { LIMITS } from '../common/limits.js';
import type { ActivationFunction } from '../native/operations.js';
import { parseWith } from '../common/schema.js';

export interface ModelSource {
  /** Names config.json in errors. */
  file: string;
  config: Record<string, unknown>;
  /** Whether any tensor's name starts so. */
  hasPrefix(prefix: string): boolean;
  warn(message: string): void;
  /** Whether sentence-transformers saved it. */
  hasModules?: boolean;
  /** Of the pictures that its preprocessing gives. */
  pictureSide?: number;
  /** Version 1 saved models without looking at some fields. Those models still open, as they were computed. */
  savedAsVersion1?: boolean;
}

export const width = z.int().min(1).max(LIMITS.inputs);
export const vocabulary = z.int().min(1).max(LIMITS.outputs);
export const depth = z.int().min(1).max(LIMITS.depth);
export const experts = z.int().min(1).max(LIMITS.experts);
export const contextLength = z.int().min(1).max(LIMITS.context);
export const epsilon = z.number().min(0).max(1);

export function parseConfig<Config>(
  source: ModelSource,
  schema: z.ZodType<Config>,
  value: unknown = source.config,
): Config {
  return parseWith(schema, value, 'INVALID_CHECKPOINT', source.file);
}

export function unsupported(
  source: ModelSource,
  what: string,
  name: unknown,
  known: readonly string[] = [],
): LowbitError {
  const supported = known.length > 0 ? ` Supported: ${known.join(', ')}.` : '';
  return new LowbitError(
    'UNSUPPORTED_MODEL',
    `${source.file}: lowbit does not support the ${what} ${describe(name)}.${supported}`,
  );
}

export function checkHeads(source: ModelSource, headSize: number, heads: number, keyHeads: number): void {
  if (!Number.isInteger(headSize) || headSize < 1 || heads % keyHeads !== 0) {
    throw new LowbitError(
      'INVALID_CHECKPOINT',
      `${source.file}: expected whole heads that share key heads evenly, but got ${heads} heads of size ${headSize} and ${keyHeads} key heads.`,
    );
  }
  if (headSize > LIMITS.headSize || headSize * heads > LIMITS.inputs) {
    throw new LowbitError(
      'LIMIT_EXCEEDED',
      `${source.file}: ${heads} heads of size ${headSize} pass the limit of ${LIMITS.headSize} each or ${LIMITS.inputs} together.`,
    );
  }
}

export function checkExperts(source: ModelSource, count: number, chosen: number, layers: number): void {
  if (chosen > count)
    throw new LowbitError(
      'INVALID_CHECKPOINT',
      `${source.file}: expected at most ${count} experts for each token, but got ${chosen}.`,
    );
  if (count * layers > LIMITS.allExperts)
    throw new LowbitError(
      'LIMIT_EXCEEDED',
      `${source.file}: ${count * layers} experts pass the limit of ${LIMITS.allExperts}.`,
    );
}

/** For each decoder layer, whether `layer_types` calls it `kind` and not full attention. `usual` answers if there is no such list. */
export function layersOfKind(
  source: ModelSource,
  config: { num_hidden_layers: number; layer_types?: readonly string[] | null },
  kind: string,
  usual: (index: number) => boolean,
): boolean[] {
  const kinds = ['full_attention', kind];
  return Array.from({ length: config.num_hidden_layers }, (_, index) => {
    const own = config.layer_types ? config.layer_types[index] : kinds[Number(usual(index))];
    if (!kinds.includes(own!)) throw unsupported(source, 'layer type', own, kinds);
    return own === kind;
  });
}

const ACTIVATIONS = new Map<string, ActivationFunction>([
  ['gelu', 'gelu'],
  ['gelu_python', 'gelu'],
  ['gelu_new', 'gelu-tanh'],
  ['gelu_fast', 'gelu-tanh'],
  ['gelu_pytorch_tanh', 'gelu-tanh'],
  ['relu', 'relu'],
  ['silu', 'silu'],
  ['swish', 'silu'],
]);

export function activationFunction(source: ModelSource, name: string): ActivationFunction {
  const found = ACTIVATIONS.get(name);
  if (!found) throw unsupported(source, 'activation function', name, [...ACTIVATIONS.keys()]);
  return found;
}
