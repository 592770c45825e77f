// The sampling that a checkpoint's authors recommend, from generation_config.json.
import { join } from 'node:path';
import { z } from 'zod';
import type { Checkpoint } from '../io/checkpoint.js';
import { excerpt } from '../io/json.js';
import { CONFIG_FILE, GENERATION_CONFIG_FILE } from '../io/layout.js';

/** Options for `generate`. Those that the checkpoint leaves open are absent. */
export interface RecommendedSampling {
  temperature?: number;
  topK?: number;
  topP?: number;
  minP?: number;
  repetitionPenalty?: number;
  presencePenalty?: number;
  frequencyPenalty?: number;
}

interface Field {
  option: keyof RecommendedSampling;
  schema: z.ZodType<number>;
  /** Whether greedy decoding follows it too. */
  isPenalty?: boolean;
}

const share = z.number().min(0).max(1);
const penalty = z.number().min(-100).max(100);

const FIELDS: Record<string, Field> = {
  temperature: { option: 'temperature', schema: z.number().min(0).max(1000) },
  // vLLM keeps every token for -1.
  top_k: {
    option: 'topK',
    schema: z
      .int32()
      .min(-1)
      .transform((count) => Math.max(count, 0)),
  },
  top_p: { option: 'topP', schema: share },
  min_p: { option: 'minP', schema: share },
  repetition_penalty: { option: 'repetitionPenalty', schema: z.number().min(0.01).max(100), isPenalty: true },
  presence_penalty: { option: 'presencePenalty', schema: penalty, isPenalty: true },
  frequency_penalty: { option: 'frequencyPenalty', schema: penalty, isPenalty: true },
};

/** Ways of choosing tokens that lowbit does not have, each with the value that turns it off. */
const UNFOLLOWED: Record<string, unknown> = {
  num_beams: 1,
  num_beam_groups: 1,
  typical_p: 1,
  top_h: null,
  epsilon_cutoff: 0,
  eta_cutoff: 0,
  penalty_alpha: 0,
  guidance_scale: 1,
  no_repeat_ngram_size: 0,
  min_length: 0,
  min_new_tokens: 0,
  bad_words_ids: null,
  force_words_ids: null,
  suppress_tokens: null,
  begin_suppress_tokens: null,
  sequence_bias: null,
  forced_bos_token_id: null,
  forced_eos_token_id: null,
  exponential_decay_length_penalty: null,
  stop_strings: null,
  dola_layers: null,
  watermarking_config: null,
};

/** Older checkpoints have these in config.json. */
export const SAMPLING_FIELDS = ['do_sample', ...Object.keys(FIELDS), ...Object.keys(UNFOLLOWED)];

/** A recommendation is no part of the model, so a faulty one is left out with a warning. */
export function readRecommendedSampling(
  { folder, companions, config, generationConfig }: Checkpoint,
  warn: (message: string) => void,
): RecommendedSampling {
  const isOwnFile = Object.keys(generationConfig).length > 0;
  const given = isOwnFile ? generationConfig : config;
  const sampling: RecommendedSampling = given.do_sample === true ? { temperature: 1 } : {};
  const isSet = (key: string): boolean =>
    ![undefined, null, UNFOLLOWED[key]].includes(given[key]) && excerpt(given[key]) !== '[]';
  const left = Object.keys(UNFOLLOWED).filter(isSet);
  for (const [key, { option, schema, isPenalty }] of Object.entries(FIELDS)) {
    if (!isSet(key) || (given.do_sample === false && !isPenalty)) continue;
    const { data } = schema.safeParse(given[key]);
    if (data === undefined) left.push(key);
    else sampling[option] = data;
  }
  if (left.length > 0) {
    const file = isOwnFile ? companions.get(GENERATION_CONFIG_FILE) : join(folder, CONFIG_FILE);
    warn(`${file}: lowbit does not follow ${left.map((key) => `${key} ${excerpt(given[key])}`).join(', ')}.`);
  }
  return sampling;
}
