// The config.json that a GGUF file's keys amount to. Where they are silent, it has what llama.cpp assumes.
import { z } from 'zod';
import type { Keys } from './keys.js';

export type Config = Record<string, unknown>;

/** What divides each rotary frequency, by its tensor's name. */
export type Factors = Partial<Record<'rope_freqs' | 'rope_factors_short' | 'rope_factors_long', number[]>>;

/** Of Gemma 3 27B, the only size that scales its queries by the width of a head's share. */
const DEPTH_OF_LARGEST_GEMMA = 62;

function rotary(keys: Keys, factors: Factors): Config {
  const factor = keys.number('rope.scaling.factor') ?? keys.number('rope.scale_linear');
  const named = keys.get('rope.scaling.type', z.string().default('linear'));
  const common = {
    rope_theta: keys.number('rope.freq_base') ?? 10_000,
    original_max_position_embeddings: keys.number('rope.scaling.original_context_length'),
  };
  const scale = keys.number('rope.scaling.attn_factor') ?? 1;
  keys.get('rope.scaling.finetuned', z.unknown());
  if (factors.rope_factors_long) {
    const { rope_factors_short: short_factor, rope_factors_long: long_factor } = factors;
    return { ...common, rope_type: 'longrope', short_factor, long_factor, attention_factor: scale };
  }
  return {
    ...common,
    rope_type: !factor || named === 'none' ? 'default' : named,
    factor: factor || undefined,
    beta_fast: keys.number('rope.scaling.yarn_beta_fast'),
    beta_slow: keys.number('rope.scaling.yarn_beta_slow'),
    gguf_factors: factors.rope_freqs,
    gguf_scale: scale,
  };
}

function sizes(
  keys: Keys,
): Config & { hidden_size?: number; num_attention_heads?: number; head_dim: number } {
  const [width, heads] = [keys.number('embedding_length'), keys.ofAll('attention.head_count')];
  keys.number('vocab_size');
  keys.number('attention.value_length');
  return {
    vocab_size: keys.shapeOf('token_embd.weight')?.[0],
    hidden_size: width,
    intermediate_size: keys.ofAll('feed_forward_length'),
    num_hidden_layers: keys.depth,
    num_attention_heads: heads,
    head_dim: keys.number('attention.key_length') ?? width! / heads!,
    max_position_embeddings: keys.number('context_length'),
  };
}

function decoder(keys: Keys, factors: Factors, more: Config = {}): Config {
  const own = sizes(keys);
  const turned = keys.number('rope.dimension_count') ?? own.head_dim;
  return {
    ...own,
    num_key_value_heads: keys.ofAll('attention.head_count_kv') ?? own.num_attention_heads,
    rms_norm_eps: keys.number('attention.layer_norm_rms_epsilon'),
    tie_word_embeddings: !keys.shapeOf('output.weight'),
    rope_parameters: {
      ...rotary(keys, factors),
      // A little more, so that the product does not round down.
      partial_rotary_factor: turned === own.head_dim ? 1 : (turned + 0.25) / own.head_dim,
      ...more,
    },
  };
}

function hasBias(keys: Keys, layer: string): boolean {
  return Array.from({ length: keys.depth }).some((_, index) => keys.shapeOf(`blk.${index}.${layer}.bias`));
}

function experts(keys: Keys): Config {
  return { num_experts: keys.number('expert_count'), num_experts_per_tok: keys.number('expert_used_count') };
}

function llama(keys: Keys, factors: Factors): Config {
  const { num_experts: count, ...routing } = experts(keys);
  const inner = keys.number('expert_feed_forward_length');
  const own = count
    ? { model_type: 'mixtral', num_experts: count, ...routing, ...(!!inner && { intermediate_size: inner }) }
    : { model_type: 'llama', attention_bias: hasBias(keys, 'attn_q'), mlp_bias: hasBias(keys, 'ffn_up') };
  return { ...decoder(keys, factors), ...own };
}

function qwen3Moe(keys: Keys, factors: Factors): Config {
  const inner = keys.number('expert_feed_forward_length');
  const config = decoder(keys, factors);
  return {
    ...config,
    ...experts(keys),
    model_type: 'qwen3_moe',
    intermediate_size: config.intermediate_size ?? inner,
    moe_intermediate_size: inner,
    norm_topk_prob: true,
  };
}

function phi3(keys: Keys, factors: Factors): Config {
  const config = decoder(keys, factors);
  return {
    ...config,
    model_type: 'phi3',
    original_max_position_embeddings: (config.rope_parameters as Config).original_max_position_embeddings,
    sliding_window: keys.number('attention.sliding_window') || undefined,
  };
}

/** `period` layers end in one of full attention. */
function windows(keys: Keys, period: number): Config {
  const pattern = keys.get(
    'attention.sliding_window_pattern',
    z.union([z.number(), z.array(z.coerce.boolean())]).default(period),
  );
  const window = keys.number('attention.sliding_window');
  const slides = (index: number): boolean | undefined =>
    Array.isArray(pattern) ? pattern[index] : (index + 1) % pattern !== 0;
  return {
    sliding_window: window || undefined,
    layer_types: Array.from({ length: keys.depth }, (_, index) =>
      window && slides(index) ? 'sliding_attention' : 'full_attention',
    ),
    final_logit_softcapping: keys.number('final_logit_softcapping') || undefined,
  };
}

function gemma(keys: Keys, factors: Factors): Config {
  const { rope_parameters: full, ...config } = decoder(keys, factors);
  const sliding = { rope_theta: keys.number('rope.freq_base_swa') ?? 10_000 };
  return {
    ...config,
    ...windows(keys, 6),
    rope_parameters: { full_attention: full, sliding_attention: sliding },
  };
}

function gemma3(keys: Keys, factors: Factors): Config {
  const { hidden_size: width, num_attention_heads: heads, head_dim: size } = sizes(keys);
  return {
    ...gemma(keys, factors),
    model_type: 'gemma3_text',
    query_pre_attn_scalar: keys.depth === DEPTH_OF_LARGEST_GEMMA ? width! / heads! : size,
  };
}

function gemma4(keys: Keys, factors: Factors): Config {
  const config = gemma(keys, factors);
  const isFull = (config.layer_types as string[]).map((type) => type === 'full_attention');
  const [keyHeads, inner] = [keys.ofLayers('attention.head_count_kv'), keys.ofLayers('feed_forward_length')];
  const small = keys.number('attention.key_length_swa') ?? config.head_dim;
  for (const key of ['attention.value_length_swa', 'rope.dimension_count_swa']) keys.number(key);
  const heads = isFull.map((full, index) => [
    index,
    { head_dim: full ? config.head_dim : small, num_key_value_heads: keyHeads[index] },
  ]);
  const { num_experts: count, num_experts_per_tok: chosen } = experts(keys);
  const expertInner = keys.number('expert_feed_forward_length');
  return {
    ...config,
    model_type: 'gemma4_text',
    per_layer_config: Object.fromEntries(heads),
    attention_k_eq_v: isFull.some(
      (_, index) => keys.shapeOf(`blk.${index}.attn_k.weight`) && !keys.shapeOf(`blk.${index}.attn_v.weight`),
    ),
    num_kv_shared_layers: keys.number('attention.shared_kv_layers'),
    use_double_wide_mlp: inner.at(-1) !== inner[0],
    hidden_size_per_layer_input: keys.number('embedding_length_per_layer_input') ?? 0,
    vocab_size_per_layer_input: keys.shapeOf('per_layer_token_embd.weight')?.[0],
    ...(!!count && {
      enable_moe_block: true,
      num_experts: count,
      top_k_experts: chosen,
      moe_intermediate_size: expertInner,
    }),
  };
}

function gptOss(keys: Keys, factors: Factors): Config {
  const { num_experts: count, ...routing } = experts(keys);
  keys.number('rope.freq_base_swa');
  // The file cannot say that the ramp is not cut at whole pairs, but that is how the model was trained.
  const config = decoder(keys, factors, { truncate: false });
  return {
    ...config,
    ...routing,
    ...windows(keys, 2),
    model_type: 'gpt_oss',
    num_local_experts: count,
    intermediate_size: keys.number('expert_feed_forward_length') ?? config.intermediate_size,
  };
}

function qwen35(keys: Keys, factors: Factors): Config {
  const valueHeads = keys.number('ssm.time_step_rank');
  const recurs = keys.get('attention.recurrent_layers', z.array(z.coerce.boolean()).optional());
  // They share the pairs out among an image's positions.
  keys.get('rope.dimension_sections', z.unknown());
  return {
    ...decoder(keys, factors),
    model_type: 'qwen3_5_text',
    layer_types: recurs?.map((own) => (own ? 'linear_attention' : 'full_attention')),
    full_attention_interval: keys.number('full_attention_interval'),
    linear_conv_kernel_dim: keys.number('ssm.conv_kernel'),
    linear_key_head_dim: keys.number('ssm.state_size'),
    linear_value_head_dim: keys.number('ssm.inner_size')! / valueHeads!,
    linear_num_key_heads: keys.number('ssm.group_count'),
    linear_num_value_heads: valueHeads,
  };
}

function qwen35Moe(keys: Keys, factors: Factors): Config {
  return {
    ...qwen35(keys, factors),
    ...experts(keys),
    model_type: 'qwen3_5_moe_text',
    moe_intermediate_size: keys.number('expert_feed_forward_length'),
    shared_expert_intermediate_size: keys.number('expert_shared_feed_forward_length'),
  };
}

function withCenteredNorms(keys: Keys): Config {
  const { head_dim: _implied, ...config } = sizes(keys);
  keys.ofAll('attention.head_count_kv');
  return { ...config, layer_norm_eps: keys.number('attention.layer_norm_epsilon') };
}

function gpt2(keys: Keys): Config {
  const { intermediate_size: inner, layer_norm_eps: epsilon, ...config } = withCenteredNorms(keys);
  const tied = !keys.shapeOf('output.weight');
  return {
    ...config,
    model_type: 'gpt2',
    n_inner: inner,
    layer_norm_epsilon: epsilon,
    tie_word_embeddings: tied,
  };
}

function encoder(keys: Keys): Config {
  keys.get('attention.causal', z.literal(false).optional());
  return { ...withCenteredNorms(keys), type_vocab_size: keys.shapeOf('token_types.weight')?.at(-2) ?? 1 };
}

/** RoBERTa's positions were moved to start at 0, so it is BERT too. */
function bert(keys: Keys): Config {
  const labels = keys.get('classifier.output_labels', z.array(z.string()).optional());
  const head = keys.shapeOf('cls.output.weight');
  return {
    ...encoder(keys),
    model_type: 'bert',
    max_position_embeddings: keys.shapeOf('position_embd.weight')?.[0],
    ...(head && {
      architectures: ['BertForSequenceClassification'],
      num_labels: head.at(-2) ?? 1,
      id2label: { ...labels },
    }),
  };
}

function nomicBert(keys: Keys, factors: Factors): Config {
  keys.number('rope.dimension_count');
  return { ...encoder(keys), model_type: 'nomic_bert', rope_parameters: rotary(keys, factors) };
}

/** By `general.architecture`. */
export const CONFIGS = new Map<string, (keys: Keys, factors: Factors) => Config>(
  Object.entries({
    llama,
    qwen2: (keys: Keys, factors: Factors) => ({ ...decoder(keys, factors), model_type: 'qwen2' }),
    qwen3: (keys: Keys, factors: Factors) => ({
      ...decoder(keys, factors),
      model_type: 'qwen3',
      attention_bias: hasBias(keys, 'attn_q'),
    }),
    qwen3moe: qwen3Moe,
    qwen35,
    qwen35moe: qwen35Moe,
    phi3,
    gemma3,
    gemma4,
    'gpt-oss': gptOss,
    gpt2,
    bert,
    'nomic-bert': nomicBert,
  }),
);
