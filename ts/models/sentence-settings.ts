// How an encoder's token vectors become one for the text, from the files that sentence-transformers saves.
import { dirname, join } from 'node:path';
import { z } from 'zod';
import { describe } from '../common/arguments.js';
import { parseWith } from '../common/schema.js';
import type { Checkpoint } from '../io/checkpoint.js';
import { readJson } from '../io/json.js';
import { SENTENCE_FILES, SENTENCE_TEXT_FILES } from '../io/layout.js';
import { type Pooling, POOLING_MODES, type PoolingMode } from '../runtime/pooling.js';
import { namesIn } from './common-fields.js';
import { accountFor, type FieldReporter, type KnownFields, refuseSetting } from './fields.js';

export interface SentenceSettings extends Pooling {
  /** Longer texts are cut, special tokens included. */
  maxTokens: number;
  lowerCase: boolean;
  /** Put before every text. */
  prompt: string;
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
  include_prompt: z.boolean().nullish(),
});
const textSchema = z.looseObject({
  max_seq_length: z.int().min(2).nullish(),
  do_lower_case: z.boolean().nullish(),
});

const modelSchema = z.looseObject({
  prompts: z.record(z.string(), z.string().nullable()).nullish(),
  default_prompt_name: z.string().nullish(),
  truncate_dim: z.int().min(1).nullish(),
});

const OVERRIDES = namesIn(
  'model_args model_kwargs tokenizer_args processor_kwargs config_args config_kwargs processing_kwargs',
);

const FIELDS = {
  pooling: {
    accounted: [
      ...Object.keys({ ...poolingSchema.shape, ...MODE_FLAGS }),
      'word_embedding_dimension',
      'embedding_dimension',
    ],
  },
  normalize: {
    accounted: [],
    fixed: { module_input_name: ['sentence_embedding'], module_output_name: ['sentence_embedding'] },
  },
  text: {
    // The two lengths are for calls that say whether a text is a query.
    accounted: [...Object.keys(textSchema.shape), 'unpad_inputs', 'query_length', 'document_length'],
    fixed: {
      ...Object.fromEntries(OVERRIDES.map((name) => [name, [{}]])),
      transformer_task: ['feature-extraction'],
      module_output_name: ['token_embeddings'],
      modality_config: [{ text: { method: 'forward', method_output_name: 'last_hidden_state' } }],
      query_expansion: [false],
      tokenizer_name_or_path: [],
    },
  },
  model: {
    accounted: [...Object.keys(modelSchema.shape), '__version__', 'similarity_fn_name'],
    fixed: { model_type: ['SentenceTransformer'] },
  },
} satisfies Record<string, KnownFields>;

/** The only order that lowbit computes. The list may end early. */
const MODULES = [
  ['Transformer', ''],
  ['Pooling', dirname(SENTENCE_FILES.pooling)],
  ['Normalize', undefined],
] as const;

/** A checkpoint without these files gets the mean of its tokens, as in sentence-transformers. */
export async function readSentenceSettings(
  { folder, companions }: Checkpoint,
  context: number,
  reporter: Omit<FieldReporter, 'file'>,
): Promise<SentenceSettings> {
  const sourceOf = (name: string): FieldReporter => ({
    ...reporter,
    file: companions.get(name) ?? join(folder, name),
  });
  const read = async <Content>(
    name: string,
    schema: z.ZodType<Content>,
    known?: KnownFields,
    required = false,
  ): Promise<Content | undefined> => {
    if (!required && !companions.has(name)) return undefined;
    const source = sourceOf(name);
    const content = parseWith(
      schema,
      await readJson(source.file, 'INVALID_CHECKPOINT'),
      'INVALID_CHECKPOINT',
      source.file,
    );
    if (known) accountFor(source, content as Record<string, unknown>, known);
    return content;
  };
  const modules = (await read(SENTENCE_FILES.modules, modulesSchema)) ?? [];
  const kinds = modules.map(({ type, path }, index) => {
    const [kind, place = path] = MODULES[index] ?? [];
    const own = type.split('.').at(-1);
    if (own !== kind || path !== place || !type.startsWith('sentence_transformers.'))
      refuseSetting(sourceOf(SENTENCE_FILES.modules), `the module ${describe(type)} in`, path);
    return own;
  });

  const pooling = await read(
    SENTENCE_FILES.pooling,
    poolingSchema,
    FIELDS.pooling,
    kinds.includes('Pooling'),
  );
  await read(SENTENCE_FILES.normalize, z.looseObject({}), FIELDS.normalize);
  const text = await read(
    SENTENCE_TEXT_FILES.find((name) => companions.has(name)) ?? '',
    textSchema,
    FIELDS.text,
  );
  const model = await read(SENTENCE_FILES.model, modelSchema, FIELDS.model);
  const tokenizer = await read(
    'tokenizer_config.json',
    z.object({ model_max_length: z.number().min(2).nullish(), truncation_side: z.string().nullish() }),
  );
  if (tokenizer?.truncation_side === 'left')
    refuseSetting(sourceOf('tokenizer_config.json'), 'truncation_side', 'left');

  const promptName = model?.default_prompt_name;
  const prompts = new Map(Object.entries(model?.prompts ?? {}));
  if (promptName && !prompts.has(promptName))
    refuseSetting(
      sourceOf(SENTENCE_FILES.model),
      'a default_prompt_name that is not in prompts,',
      promptName,
    );
  const prompt = prompts.get(promptName!) ?? '';
  const leavesPromptOut = prompt !== '' && pooling?.include_prompt === false;
  if (leavesPromptOut)
    refuseSetting(sourceOf(SENTENCE_FILES.pooling), 'a default prompt with include_prompt', false);

  const flagged = Object.entries(MODE_FLAGS).flatMap(([flag, name]) =>
    pooling?.[flag] === true ? [name] : [],
  );
  return {
    modes: [pooling?.pooling_mode ?? (flagged.length > 0 ? flagged : 'mean')].flat() as PoolingMode[],
    normalize: kinds.includes('Normalize'),
    dimensions: model?.truncate_dim ?? undefined,
    maxTokens: Math.min(Math.floor(text?.max_seq_length ?? tokenizer?.model_max_length ?? context), context),
    lowerCase: text?.do_lower_case ?? false,
    prompt: leavesPromptOut ? '' : prompt,
  };
}
