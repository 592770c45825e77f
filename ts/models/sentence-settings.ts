// How a model reads whole texts, and what becomes of its outputs, from the files that sentence-transformers saves.
import { z } from 'zod';
import type { Checkpoint } from '../io/checkpoint.js';
import { SENTENCE_FILES, SENTENCE_TEXT_FILES } from '../io/layout.js';
import type { Architecture } from '../runtime/graph.js';
import type { Pooling } from '../runtime/pooling.js';
import { namesIn } from './common-fields.js';
import type { FieldReporter, KnownFields } from './fields.js';
import { SentenceFiles } from './sentence-files.js';
import { type Modules, readModules } from './sentence-modules.js';

export interface SentenceSettings extends Pooling, Modules {
  /** Longer texts are cut, special tokens included. */
  maxTokens: number;
  lowerCase: boolean;
  /** By name. One goes before a text. */
  prompts: Readonly<Record<string, string>>;
  /** The one for calls that choose none. */
  prompt: string;
  /** Set if texts go through the chat template, with what it is given beside them. */
  chatVariables?: Record<string, unknown>;
}

const textSchema = z.looseObject({
  max_seq_length: z.int().min(2).nullish(),
  do_lower_case: z.boolean().nullish(),
  modality_config: z.looseObject({}).nullish(),
  processing_kwargs: z.looseObject({ chat_template: z.looseObject({}).optional() }).nullish(),
});

const modelSchema = z.looseObject({
  prompts: z.record(z.string(), z.string().nullable()).nullish(),
  default_prompt_name: z.string().nullish(),
  truncate_dim: z.int().min(1).nullish(),
});

const OVERRIDES = namesIn(
  'model_args model_kwargs tokenizer_args processor_kwargs config_args config_kwargs',
);

/** Of apply_chat_template itself, and no variables. */
const CHAT_OPTIONS = namesIn(
  'max_length truncation padding restore_suffix chat_template tools documents continue_final_message',
);

const TASKS = {
  embed: {
    model: 'SentenceTransformer',
    task: 'feature-extraction',
    from: 'last_hidden_state',
    to: 'token_embeddings',
  },
  classify: { model: 'CrossEncoder', task: 'sequence-classification', from: 'logits', to: 'scores' },
  judge: { model: 'CrossEncoder', task: 'text-generation', from: 'logits', to: 'causal_logits' },
};

function textFields({ task, from, to }: (typeof TASKS)['embed']): KnownFields {
  const text = { method: 'forward', method_output_name: from };
  return {
    // The two lengths are for calls that say whether a text is a query.
    accounted: [...Object.keys(textSchema.shape), 'unpad_inputs', 'query_length', 'document_length'],
    fixed: {
      ...Object.fromEntries(OVERRIDES.map((name) => [name, [{}]])),
      transformer_task: [task],
      module_output_name: [to],
      modality_config: [{ text }, { text, message: { ...text, format: 'flat' } }],
      query_expansion: [false],
      tokenizer_name_or_path: [],
    },
  };
}

export async function readSentenceSettings(
  checkpoint: Checkpoint,
  architecture: Architecture,
  reporter: Omit<FieldReporter, 'file'>,
): Promise<SentenceSettings> {
  const files = new SentenceFiles(checkpoint, reporter);
  const modules = await readModules(files, architecture);
  const task = TASKS[architecture.classifier ? 'classify' : modules.verdicts ? 'judge' : 'embed'];
  const textFile = SENTENCE_TEXT_FILES.find((name) => files.has(name)) ?? '';
  const text = await files.readIfPresent(textFile, textSchema, textFields(task));
  const { chat_template: variables = {}, ...processing } = text?.processing_kwargs ?? {};
  if (Object.keys(processing).length > 0 || CHAT_OPTIONS.some((name) => name in variables))
    files.refuse(textFile, 'processing_kwargs', text!.processing_kwargs);

  // Scores are the head's own, without the activation function.
  const model = await files.readIfPresent(SENTENCE_FILES.model, modelSchema, {
    accounted: [...Object.keys(modelSchema.shape), '__version__', 'similarity_fn_name', 'activation_fn'],
    fixed: { model_type: [task.model] },
  });
  const tokenizer = await files.readIfPresent(
    'tokenizer_config.json',
    z.object({ model_max_length: z.number().min(2).nullish(), truncation_side: z.string().nullish() }),
  );
  if (tokenizer?.truncation_side === 'left') files.refuse('tokenizer_config.json', 'truncation_side', 'left');

  const prompts = new Map(Object.entries(model?.prompts ?? {}).map(([name, prompt]) => [name, prompt ?? '']));
  const promptName = model?.default_prompt_name;
  if (promptName && !prompts.has(promptName))
    files.refuse(SENTENCE_FILES.model, 'a default_prompt_name that is not in prompts,', promptName);
  const { context } = architecture;
  return {
    ...modules,
    dimensions: model?.truncate_dim ?? undefined,
    maxTokens: Math.min(Math.floor(text?.max_seq_length ?? tokenizer?.model_max_length ?? context), context),
    lowerCase: text?.do_lower_case ?? false,
    prompts: Object.fromEntries(prompts),
    prompt: prompts.get(promptName!) ?? '',
    chatVariables: text?.modality_config?.message ? variables : undefined,
  };
}
