// llama.cpp's architectures, and its names for their tensors.
import type { ActivationFunction } from '../../native/operations.js';

export interface Family {
  name: string;
  activations: readonly ActivationFunction[];
  /** Whether llama.cpp computes its classifier's head. BERT's needs token types, and DistilBERT's another function. */
  classifies?: boolean;
  /** Names that come before the common ones. */
  modules?: Record<string, string>;
}

/** llama.cpp has only the tanh form of GELU, and runs BERT with it. The two differ by at most 0.0005. */
const BERT: Family = {
  name: 'bert',
  activations: ['gelu', 'gelu-tanh'],
  modules: { 'pooler.dense': 'cls', classifier: 'cls.output' },
};
const ROBERTA: Family = {
  ...BERT,
  classifies: true,
  modules: { 'classifier.dense': 'cls', 'classifier.out_proj': 'cls.output' },
};
const LLAMA: Family = { name: 'llama', activations: ['silu'] };
const SECOND_NORM = { post_attention_layernorm: 'post_attention_norm' };
const GEMMA: Family = {
  name: 'gemma3',
  activations: ['gelu-tanh'],
  modules: {
    ...SECOND_NORM,
    pre_feedforward_layernorm: 'ffn_norm',
    post_feedforward_layernorm: 'post_ffw_norm',
  },
};

/** By config.json's `model_type`. */
export const FAMILIES = new Map<string, Family>(
  Object.entries<Family>({
    bert: BERT,
    roberta: ROBERTA,
    'xlm-roberta': ROBERTA,
    distilbert: {
      ...BERT,
      modules: {
        q_lin: 'attn_q',
        k_lin: 'attn_k',
        v_lin: 'attn_v',
        out_lin: 'attn_output',
        sa_layer_norm: 'attn_output_norm',
        lin1: 'ffn_up',
        lin2: 'ffn_down',
        output_layer_norm: 'layer_output_norm',
      },
    },
    nomic_bert: {
      name: 'nomic-bert',
      activations: ['silu'],
      modules: {
        emb_ln: 'token_embd_norm',
        Wqkv: 'attn_qkv',
        out_proj: 'attn_output',
        norm1: 'attn_output_norm',
        fc11: 'ffn_up',
        fc12: 'ffn_gate',
        fc2: 'ffn_down',
        norm2: 'layer_output_norm',
      },
    },
    gpt2: { name: 'gpt2', activations: ['gelu-tanh'] },
    llama: LLAMA,
    mistral: LLAMA,
    qwen2: { ...LLAMA, name: 'qwen2' },
    qwen3: { ...LLAMA, name: 'qwen3' },
    phi3: { ...LLAMA, name: 'phi3', modules: { qkv_proj: 'attn_qkv', gate_up_proj: 'ffn_up' } },
    gemma3_text: GEMMA,
    gemma4_text: { ...GEMMA, name: 'gemma4' },
    mixtral: LLAMA,
    qwen3_moe: { ...LLAMA, name: 'qwen3moe' },
    gpt_oss: { ...LLAMA, name: 'gpt-oss', modules: SECOND_NORM },
    qwen3_5_text: { ...LLAMA, name: 'qwen35', modules: SECOND_NORM },
    qwen3_5_moe_text: { ...LLAMA, name: 'qwen35moe', modules: SECOND_NORM },
  }),
);

const PARTS: Record<string, string> = { gamma: 'weight', beta: 'bias' };

/** The tensors that are neither a weight nor a bias, by the last part of their name. */
const OTHERS: Record<string, string> = {
  A_log: 'ssm_a',
  dt_bias: 'ssm_dt.bias',
  sinks: 'attn_sinks.weight',
  layer_scalar: 'layer_output_scale.weight',
  per_expert_scale: 'ffn_down_exps.scale',
};

/** By how a module's name in the checkpoint ends. The first match holds. */
const MODULES = {
  '*.gate_proj': 'ffn_gate_exps',
  '*.up_proj': 'ffn_up_exps',
  '*.down_proj': 'ffn_down_exps',
  '*.w1': 'ffn_gate_exps',
  '*.w3': 'ffn_up_exps',
  '*.w2': 'ffn_down_exps',
  gate: 'ffn_gate_inp',
  router: 'ffn_gate_inp',
  'router.proj': 'ffn_gate_inp',
  shared_expert_gate: 'ffn_gate_inp_shexp',
  'shared_expert.gate_proj': 'ffn_gate_shexp',
  'shared_expert.up_proj': 'ffn_up_shexp',
  'shared_expert.down_proj': 'ffn_down_shexp',
  in_proj_qkv: 'attn_qkv',
  in_proj_z: 'attn_gate',
  in_proj_a: 'ssm_alpha',
  in_proj_b: 'ssm_beta',
  conv1d: 'ssm_conv1d',
  'linear_attn.norm': 'ssm_norm',
  'linear_attn.out_proj': 'ssm_out',
  embed_tokens_per_layer: 'per_layer_token_embd',
  per_layer_model_projection: 'per_layer_model_proj',
  per_layer_projection_norm: 'per_layer_proj_norm',
  per_layer_input_gate: 'inp_gate',
  per_layer_projection: 'proj',
  post_per_layer_input_norm: 'post_norm',
  pre_feedforward_layernorm_2: 'pre_ffw_norm_2',
  post_feedforward_layernorm_1: 'post_ffw_norm_1',
  post_feedforward_layernorm_2: 'post_ffw_norm_2',
  wte: 'token_embd',
  embed_tokens: 'token_embd',
  wpe: 'position_embd',
  lm_head: 'output',
  ln_f: 'output_norm',
  norm: 'output_norm',
  ln_1: 'attn_norm',
  input_layernorm: 'attn_norm',
  c_attn: 'attn_qkv',
  q_proj: 'attn_q',
  k_proj: 'attn_k',
  v_proj: 'attn_v',
  q_norm: 'attn_q_norm',
  k_norm: 'attn_k_norm',
  'attn.c_proj': 'attn_output',
  o_proj: 'attn_output',
  ln_2: 'ffn_norm',
  post_attention_layernorm: 'ffn_norm',
  gate_proj: 'ffn_gate',
  c_fc: 'ffn_up',
  up_proj: 'ffn_up',
  'mlp.c_proj': 'ffn_down',
  down_proj: 'ffn_down',
  word_embeddings: 'token_embd',
  position_embeddings: 'position_embd',
  token_type_embeddings: 'token_types',
  'embeddings.LayerNorm': 'token_embd_norm',
  query: 'attn_q',
  key: 'attn_k',
  value: 'attn_v',
  'attention.output.dense': 'attn_output',
  'attention.output.LayerNorm': 'attn_output_norm',
  'intermediate.dense': 'ffn_up',
  'output.dense': 'ffn_down',
  'output.LayerNorm': 'layer_output_norm',
};

/** For a tensor's name in the checkpoint, with * for an expert's number. */
export function ggufName({ modules = {} }: Family, tensor: string, isTied: boolean): string {
  const [, module, part] = /^(.*)\.(\w+)$/.exec(tensor)!;
  const index = /\.(\d+)\./.exec(tensor)?.[1];
  if (OTHERS[part!]) return `blk.${index}.${OTHERS[part!]}`;
  const [, name] = [modules, MODULES]
    .flatMap(Object.entries<string>)
    .find(([end]) => `.${module}`.endsWith(`.${end}`))!;
  return `${index ? `blk.${index}.` : ''}${name === 'output' && isTied ? 'token_embd' : name}.${PARTS[part!] ?? part}`;
}
