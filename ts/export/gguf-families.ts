// llama.cpp's architectures, and its names for their tensors.
import type { ActivationFunction } from '../native/operations.js';

export interface Family {
  name: string;
  activations: readonly ActivationFunction[];
  /** Names that come before the common ones. */
  modules?: Record<string, string>;
}

/** llama.cpp has only the tanh form of GELU, and runs BERT with it. The two differ by at most 0.0005. */
const BERT: Family = { name: 'bert', activations: ['gelu', 'gelu-tanh'] };
const LLAMA: Family = { name: 'llama', activations: ['silu'] };

/** By config.json's `model_type`. */
export const FAMILIES = new Map<string, Family>(
  Object.entries<Family>({
    bert: BERT,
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
    gemma3_text: {
      name: 'gemma3',
      activations: ['gelu-tanh'],
      modules: {
        post_attention_layernorm: 'post_attention_norm',
        pre_feedforward_layernorm: 'ffn_norm',
        post_feedforward_layernorm: 'post_ffw_norm',
      },
    },
  }),
);

const PARTS: Record<string, string> = { gamma: 'weight', beta: 'bias' };

/** By how a module's name in the checkpoint ends. The first match holds. */
const MODULES = {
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

/** For a tensor's name in the checkpoint. */
export function ggufName({ modules = {} }: Family, tensor: string, isTied: boolean): string {
  const [, module, part] = /^(.*)\.(\w+)$/.exec(tensor)!;
  const index = /\.(\d+)\./.exec(tensor)?.[1];
  const [, name] = [modules, MODULES]
    .flatMap(Object.entries<string>)
    .find(([end]) => `.${module}`.endsWith(`.${end}`))!;
  return `${index ? `blk.${index}.` : ''}${name === 'output' && isTied ? 'token_embd' : name}.${PARTS[part!] ?? part}`;
}
