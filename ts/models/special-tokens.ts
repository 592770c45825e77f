import type { OpenedModel } from './open.js';

/** The ids under a key such as `eos_token_id`, from generation_config.json and then config.json. */
export function specialTokens({ checkpoint, architecture }: OpenedModel, key: string): number[] {
  const ids = [checkpoint.generationConfig[key], checkpoint.config[key]].flat();
  return ids.filter(
    (id): id is number =>
      Number.isInteger(id) && (id as number) >= 0 && (id as number) < architecture.vocabulary,
  );
}
