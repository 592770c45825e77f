// PEFT's adapter_config.json, for the one kind of adapter that lowbit merges.
import { z } from 'zod';
import { LIMITS } from '../common/limits.js';
import { parseWith } from '../common/schema.js';
import { namesIn } from './common-fields.js';
import { accountFor, type FieldReporter, type KnownFields, refuseSetting } from './fields.js';

const rank = z.int().min(1).max(LIMITS.inputs);

/** Keys are regular expressions. With few repeats, and none of a group, no match takes long. */
const pattern = z
  .string()
  .max(256)
  .refine(
    (key) => !/\)[*+{]/.test(key) && key.split(/[*+{?]/).length <= 4 && isPattern(key),
    'expected a simple regular expression',
  );

const schema = z.object({
  r: rank.default(8),
  lora_alpha: z.number().default(8),
  use_rslora: z.boolean().nullish(),
  rank_pattern: z.record(pattern, rank).nullish(),
  alpha_pattern: z.record(pattern, z.number()).nullish(),
});

const FIELDS: KnownFields = {
  accounted: [
    ...Object.keys(schema.shape),
    // The adapter's tensors show what these chose.
    ...namesIn(
      'target_modules exclude_modules layers_to_transform layers_pattern modules_to_save bias lora_bias fan_in_fan_out',
    ),
    ...namesIn(`base_model_name_or_path revision auto_mapping peft_version inference_mode lora_dropout runtime_config
      megatron_core qalora_group_size eva_config loftq_config corda_config astra_config ensure_weight_tying`),
  ],
  fixed: {
    peft_type: ['LORA'],
    task_type: ['CAUSAL_LM', 'FEATURE_EXTRACTION'],
    // The other starts take a part out of the base weights, which the adapter then stands in for.
    init_lora_weights: [true, false, 'gaussian', 'eva', 'orthogonal'],
    use_dora: [false],
    use_qalora: [false],
    use_bdlora: [false],
    target_parameters: [[]],
    ...Object.fromEntries(
      namesIn(`megatron_config trainable_token_indices layer_replication alora_invocation_tokens arrow_config
        lora_ga_config velora_config monteclora_config kasa_config`).map((name) => [name, []]),
    ),
  },
};

function isPattern(key: string): boolean {
  try {
    return new RegExp(key) instanceof RegExp;
  } catch {
    return false;
  }
}

function lookUp(patterns: Record<string, number> | null | undefined): (module: string) => number | undefined {
  const compiled = Object.entries(patterns ?? {}).map(
    ([key, value]) => [new RegExp(`(?:^|\\.)(?:${key})$`), value] as const,
  );
  return (module) => compiled.find(([expression]) => expression.test(module))?.[1];
}

/** Refuses any other kind of adapter. The result gives a module's rank, and what multiplies its B A. */
export function readLoraConfig(
  source: FieldReporter,
  fields: Record<string, unknown>,
): (module: string) => { rank: number; scale: number } {
  // First, since another kind has fields of its own.
  if (fields.peft_type !== 'LORA') refuseSetting(source, 'the peft_type', fields.peft_type);
  accountFor(source, fields, FIELDS);
  const config = parseWith(schema, fields, 'INVALID_CHECKPOINT', source.file);
  const [rankOf, alphaOf] = [lookUp(config.rank_pattern), lookUp(config.alpha_pattern)];
  return (module) => {
    const own = rankOf(module) ?? config.r;
    return {
      rank: own,
      scale: (alphaOf(module) ?? config.lora_alpha) / (config.use_rslora ? Math.sqrt(own) : own),
    };
  };
}
