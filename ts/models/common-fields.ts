// The fields that transformers gives every config.json.
import { INDEX_FILE } from '../io/layout.js';
import type { Architecture } from '../runtime/graph.js';
import type { ModelSource } from './config.js';
import { accountFor, type KnownFields } from './fields.js';
import { SAMPLING_FIELDS } from './recommended-sampling.js';

const READ_ELSEWHERE =
  'model_type architectures auto_map quantization_config quantization bos_token_id eos_token_id tokenizer_class';

/** Records of origin, the form of outputs, tasks' labels, training, and ways to run that give the same numbers. */
const HARMLESS = `_name_or_path name_or_path _commit_hash transformers_version transformers.js_config unsloth_version unsloth_fixed
  dtype torch_dtype use_bfloat16 torchscript tf_legacy_loss use_cache output_past return_dict output_attentions output_hidden_states
  attn_implementation _attn_implementation _attn_implementation_autoset _flash_attn_2_enabled chunk_size_feed_forward
  id2label label2id num_labels _num_labels problem_type finetuning_task task_specific_params prefix
  sentence_transformers sbert_ce_default_activation_function
  initializer_range gradient_checkpointing pad_token_id sep_token_id unk_token_id mask_token_id eos_token_ids
  decoder_start_token_id tie_encoder_decoder cross_attention_hidden_size is_decoder tie_word_embeddings
  max_length max_new_tokens early_stopping length_penalty diversity_penalty encoder_no_repeat_ngram_size num_return_sequences
  output_scores return_dict_in_generate remove_invalid_values`;

const FIXED: KnownFields['fixed'] = {
  add_cross_attention: [false],
  is_encoder_decoder: [false],
  pruned_heads: [{}],
  per_layer_config: [{}, []],
  attention_chunk_size: [],
  kv_sharing_modes: [],
  compression_config: [],
  sparsity_config: [],
  transformers_weights: ['model.safetensors', INDEX_FILE],
};

export function namesIn(text: string): string[] {
  return text.trim().split(/\s+/);
}

export const ROUTER_TRAINING = namesIn('output_router_logits router_aux_loss_coef router_jitter_noise');

/** `own` are the architecture's. */
export function accountForConfig(source: ModelSource, kind: Architecture['kind'], own: KnownFields): void {
  accountFor(source, source.config, {
    accounted: [...namesIn(READ_ELSEWHERE), ...namesIn(HARMLESS), ...SAMPLING_FIELDS, ...own.accounted],
    fixed: { ...FIXED, is_causal: [kind === 'decoder'], ...own.fixed },
    idle: own.idle,
  });
}
