import type { OpenedModel } from './open.js';

/** The ids under a key such as `eos_token_id`, from generation_config.json and then config.json. */
export function specialTokens({ checkpoint, architecture }: OpenedModel, key: string): number[] {
  const ids = [checkpoint.generationConfig[key], checkpoint.config[key]].flat();
  return ids.filter(
    (id): id is number =>
      Number.isInteger(id) && (id as number) >= 0 && (id as number) < architecture.vocabulary,
  );
}

/**
 * Where generation ends: transformers reads the model's configs, vLLM also the tokenizer's `eos_token`, and llama.cpp
 * also some keys and names of its own.
 */
export function endTokens(model: OpenedModel, ofTokenizer: readonly number[]): number[] {
  const listed = ['eos_token_id', 'eot_token_id', 'eom_token_id'].flatMap((key) => specialTokens(model, key));
  return [...new Set([...listed, ...ofTokenizer])].filter((id) => id < model.architecture.vocabulary);
}
