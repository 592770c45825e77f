// One stage of tokenizer.json: a normalizer, a pre-tokenizer, a model, a post-processor or a decoder.
import { excerpt, isRecord } from '../json.js';
import type { Json } from './files.js';

export type Component = Json;

/** With sequences flattened. */
export function componentsOf(stage: unknown): Component[] {
  if (stage === null || stage === undefined) return [];
  if (!isRecord(stage)) throw new Error(`expected a stage of the tokenizer, found ${excerpt(stage)}`);
  if (stage.type !== 'Sequence') return [stage];
  return [stage.normalizers ?? stage.pretokenizers ?? stage.processors ?? stage.decoders]
    .flat()
    .flatMap(componentsOf);
}

export function unknownComponent(kind: string, { type }: Component): Error {
  return new Error(`the ${kind} ${excerpt(type)} is not supported`);
}

export function stringIn(component: Component, key: string): string {
  const value = component[key];
  if (typeof value === 'string') return value;
  throw new Error(`expected text in "${key}" of ${excerpt(component.type)}, found ${excerpt(value)}`);
}
