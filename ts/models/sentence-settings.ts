// How an encoder's token vectors become one for the text, from the files that sentence-transformers saves.
import { join } from 'node:path';
import { z } from 'zod';
import { describe } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import { exists } from '../io/files.js';
import { readJson } from '../io/json.js';
import { SENTENCE_FILES } from '../io/layout.js';
import { type Pooling, POOLING_MODES, type PoolingMode } from '../runtime/pooling.js';
import { parseWith } from '../common/schema.js';

export interface SentenceSettings extends Pooling {
  /** Longer texts are cut, special tokens included. */
  maxTokens: number;
  lowerCase: boolean;
}

/** The older spelling has a flag for each mode. Their vectors are joined in this order. */
const MODE_FLAGS: Record<string, PoolingMode> = {
  pooling_mode_cls_token: 'cls',
  pooling_mode_max_tokens: 'max',
  pooling_mode_mean_tokens: 'mean',
  pooling_mode_mean_sqrt_len_tokens: 'mean_sqrt_len_tokens',
  pooling_mode_weightedmean_tokens: 'weightedmean',
  pooling_mode_lasttoken: 'lasttoken',
};

const mode = z.enum(POOLING_MODES);
const modulesSchema = z.array(z.object({ type: z.string(), path: z.string() }));
const poolingSchema = z.looseObject({
  pooling_mode: z.union([mode, z.array(mode).min(1).max(POOLING_MODES.length)]).nullish(),
});
const textSchema = z.object({
  max_seq_length: z.int().min(2).nullish(),
  do_lower_case: z.boolean().nullish(),
});

/** A checkpoint without these files gets the mean of its tokens, as in sentence-transformers. */
export async function readSentenceSettings(folder: string, context: number): Promise<SentenceSettings> {
  const read = async <Content>(
    name: string,
    schema: z.ZodType<Content>,
    required = false,
  ): Promise<Content | undefined> => {
    const path = join(folder, name);
    return required || (await exists(path))
      ? parseWith(schema, await readJson(path, 'INVALID_CHECKPOINT'), 'INVALID_CHECKPOINT', path)
      : undefined;
  };
  const modules = (await read(SENTENCE_FILES.modules, modulesSchema)) ?? [];
  const kinds = modules.map(({ type, path }) => {
    const kind = type.split('.').at(-1);
    const known =
      kind === 'Normalize' ||
      (kind === 'Transformer' && path === '') ||
      (kind === 'Pooling' && `${path}/config.json` === SENTENCE_FILES.pooling);
    if (known) return kind;
    const found = `${describe(type)} in ${describe(path)}`;
    throw new LowbitError(
      'UNSUPPORTED_MODEL',
      `${join(folder, SENTENCE_FILES.modules)}: lowbit does not support the module ${found}.`,
    );
  });

  const pooling = await read(SENTENCE_FILES.pooling, poolingSchema, kinds.includes('Pooling'));
  const flagged = Object.entries(MODE_FLAGS).flatMap(([flag, name]) =>
    pooling?.[flag] === true ? [name] : [],
  );
  const text = await read(SENTENCE_FILES.text, textSchema);
  const tokenizerLimit = (
    await read('tokenizer_config.json', z.object({ model_max_length: z.number().min(2).nullish() }))
  )?.model_max_length;
  return {
    modes: [pooling?.pooling_mode ?? (flagged.length > 0 ? flagged : 'mean')].flat() as PoolingMode[],
    normalize: kinds.includes('Normalize'),
    maxTokens: Math.min(Math.floor(text?.max_seq_length ?? tokenizerLimit ?? context), context),
    lowerCase: text?.do_lower_case ?? false,
  };
}
