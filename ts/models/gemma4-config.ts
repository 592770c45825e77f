// The config of Gemma 4's text model, and what it makes of each decoder layer's attention.
import { z } from 'zod';
import { LowbitError } from '../common/errors.js';
import { LIMITS } from '../common/limits.js';
import type { Rotary } from '../runtime/graph.js';
import { accountForConfig } from './common-fields.js';
import * as common from './config.js';
import { readRotary } from './rotary.js';

const fields = z.record(z.string(), z.unknown());
const ownHeads = z.strictObject({
  head_dim: common.width.optional(),
  num_key_value_heads: common.width.optional(),
});

const schema = z.object({
  vocab_size: common.vocabulary.default(262144),
  hidden_size: common.width.default(2304),
  intermediate_size: common.width.default(9216),
  num_hidden_layers: common.depth.default(30),
  num_attention_heads: common.width.default(8),
  num_key_value_heads: common.width.default(4),
  head_dim: common.width.default(256),
  global_head_dim: common.width.default(512),
  num_global_key_value_heads: common.width.nullish(),
  per_layer_config: z.record(z.string().regex(/^\d+$/), ownHeads).nullish(),
  max_position_embeddings: common.contextLength.default(131072),
  hidden_activation: z.string().default('gelu_pytorch_tanh'),
  rms_norm_eps: common.epsilon.default(1e-6),
  attention_bias: z.boolean().default(false),
  attention_k_eq_v: z.boolean().default(false),
  tie_word_embeddings: z.boolean().default(true),
  sliding_window: common.contextLength.default(512),
  layer_types: z.array(z.string()).nullish(),
  rope_parameters: z.strictObject({ full_attention: fields, sliding_attention: fields.nullish() }).nullish(),
  final_logit_softcapping: z.number().positive().nullish(),
  vocab_size_per_layer_input: z.int().min(0).default(262144),
  hidden_size_per_layer_input: z.int().min(0).default(256),
  num_kv_shared_layers: z.int().min(0).default(0),
  use_double_wide_mlp: z.boolean().default(false),
  enable_moe_block: z.boolean().default(false),
});

const expertSchema = z.object({
  num_experts: common.experts,
  top_k_experts: common.experts,
  moe_intermediate_size: common.width,
});

const USUAL_ROTARY = {
  full_attention: { rope_type: 'proportional', partial_rotary_factor: 0.25, rope_theta: 1e6 },
  sliding_attention: { rope_theta: 1e4 },
};
const KINDS = { default: 'default', linear: 'linear', proportional: 'proportional' };

export interface Gemma4Attention {
  headSize: number;
  keyHeads: number;
  window?: number;
  rotary: Rotary;
  /** The decoder layer whose keys and values it reads. */
  owner: number;
}

export interface Gemma4Config extends z.infer<typeof schema> {
  attentions: Gemma4Attention[];
  experts?: z.infer<typeof expertSchema>;
}

function attentionsOf(source: common.ModelSource, config: z.infer<typeof schema>): Gemma4Attention[] {
  const slides = common.layersOfKind(source, config, 'sliding_attention', (index) => (index + 1) % 6 > 0);
  // transformers overrules the config here.
  slides[slides.length - 1] = false;
  const owners = slides.slice(0, Math.max(0, slides.length - config.num_kv_shared_layers));
  const listed = new Map(
    Object.entries(config.per_layer_config ?? {}).map(([index, own]) => [Number(index), own]),
  );
  const ofFull = {
    head_dim: config.global_head_dim,
    num_key_value_heads: (config.attention_k_eq_v && config.num_global_key_value_heads) || undefined,
  };
  const rotaries = new Map<string, Rotary>();
  const found: Gemma4Attention[] = [];
  for (const [index, sliding] of slides.entries()) {
    const own = config.per_layer_config === undefined ? (sliding ? undefined : ofFull) : listed.get(index);
    const {
      head_dim: headSize = config.head_dim,
      num_key_value_heads: keyHeads = config.num_key_value_heads,
    } = own ?? {};
    common.checkHeads(source, headSize, config.num_attention_heads, keyHeads);
    const kind = sliding ? 'sliding_attention' : 'full_attention';
    const settings = {
      ...source,
      config: { rope_parameters: (config.rope_parameters ?? USUAL_ROTARY)[kind] },
    };
    const key = `${kind} ${headSize}`;
    if (!rotaries.has(key))
      rotaries.set(
        key,
        readRotary(settings, headSize, config.max_position_embeddings, { kinds: KINDS }).rotary,
      );
    const owner = index < owners.length ? index : owners.lastIndexOf(sliding);
    found.push({
      headSize,
      keyHeads,
      window: sliding ? config.sliding_window : undefined,
      rotary: rotaries.get(key)!,
      owner,
    });
    if (found[owner]?.headSize !== headSize || found[owner].keyHeads !== keyHeads)
      throw new LowbitError(
        'INVALID_CHECKPOINT',
        `${source.file}: under num_kv_shared_layers, layer ${index} finds no earlier ${kind} with its heads to share keys with.`,
      );
  }
  return found;
}

export function readGemma4Config(source: common.ModelSource): Gemma4Config {
  const config = common.parseConfig(source, schema);
  const { per_layer_config: _read, ...others } = source.config;
  accountForConfig({ ...source, config: others }, 'decoder', {
    accounted: [...Object.keys({ ...schema.shape, ...expertSchema.shape }), 'attention_dropout'],
    fixed: { use_bidirectional_attention: ['vision'] },
    idle: { expert_intermediate_size: [source.config.moe_intermediate_size] },
  });
  const perLayer = config.hidden_size_per_layer_input;
  if (perLayer * config.num_hidden_layers > LIMITS.inputs)
    throw new LowbitError(
      'LIMIT_EXCEEDED',
      `${source.file}: hidden_size_per_layer_input passes the limit of ${LIMITS.inputs} for all layers together.`,
    );
  if (perLayer > 0 && config.vocab_size_per_layer_input < config.vocab_size)
    throw common.unsupported(
      source,
      'vocab_size_per_layer_input below vocab_size,',
      config.vocab_size_per_layer_input,
    );
  const experts = config.enable_moe_block ? common.parseConfig(source, expertSchema) : undefined;
  if (experts)
    common.checkExperts(source, experts.num_experts, experts.top_k_experts, config.num_hidden_layers);
  return { ...config, attentions: attentionsOf(source, config), experts };
}
