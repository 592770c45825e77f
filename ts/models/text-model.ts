// The text model of a multimodal checkpoint, under the names that it has when it is saved alone.
import type { Checkpoint } from '../io/checkpoint.js';
import { isRecord } from '../io/json.js';
import type { TensorStore } from '../io/tensor-store.js';

/** By the `model_type` of the whole: that of its text model, and that model's class. */
export const TEXT_MODELS = new Map([
  ['gemma3', { type: 'gemma3_text', name: 'Gemma3ForCausalLM' }],
  ['gemma4', { type: 'gemma4_text', name: 'Gemma4ForCausalLM' }],
  ['qwen3_5', { type: 'qwen3_5_text', name: 'Qwen3_5ForCausalLM' }],
  ['qwen3_5_moe', { type: 'qwen3_5_moe_text', name: 'Qwen3_5MoeForCausalLM' }],
]);

/** What is said of the whole and holds for the text model. The rest is about images and sound. */
const SHARED_FIELDS = [
  'bos_token_id',
  'eos_token_id',
  'pad_token_id',
  'tie_word_embeddings',
  'dtype',
  'torch_dtype',
  'quantization_config',
  'quantization',
  'auto_map',
  'id2label',
  'num_labels',
];

const OTHER_PARTS =
  /(^|\.)(visual|vision_tower|audio_tower|embed_vision|embed_audio|multi_modal_projector)\./;

/** Any other config is returned as it is. */
export function textConfigOf(config: Record<string, unknown>): Record<string, unknown> {
  const text = TEXT_MODELS.get(config.model_type as string);
  if (!text) return config;
  const shared = SHARED_FIELDS.flatMap((name) =>
    (config[name] ?? null) === null ? [] : [[name, config[name]]],
  );
  const classes = [config.architectures ?? text.name].flat();
  return {
    ...(isRecord(config.text_config) && config.text_config),
    ...Object.fromEntries(shared),
    model_type: text.type,
    architectures: classes.map((name) => String(name).replace('ForConditionalGeneration', 'ForCausalLM')),
  };
}

/** transformers has saved it under both `language_model.model` and `model.language_model`. An adapter has a prefix too. */
function textName(name: string): string {
  return name
    .replace(/^(base_model\.model\.)?language_model\.(?=model\.|lm_head\.)/, '$1')
    .replace(/^(base_model\.model\.)?(model\.)?language_model\./, '$1model.');
}

function textTensorsOf(store: TensorStore): Pick<TensorStore, 'tensors' | 'read'> {
  const stored = new Map(
    [...store.tensors].flatMap(([name, info]) =>
      OTHER_PARTS.test(name) ? [] : [[textName(name), info] as const],
    ),
  );
  return {
    tensors: new Map([...stored].map(([name, info]) => [name, { ...info, name }])),
    read: (name, consume) => store.read(stored.get(name)?.name ?? name, consume),
  };
}

export function textModelOf(
  checkpoint: Checkpoint,
  file: string,
  warn: (message: string) => void,
): Checkpoint {
  const { adapter, config: whole } = checkpoint;
  const config = textConfigOf(whole);
  // Qwen3.5's text model keeps the names that it has within the whole.
  const isNested = [...checkpoint.tensors.keys()].some((name) => name.startsWith('model.language_model.'));
  if (config === whole && !isNested) return checkpoint;
  if (config !== whole)
    warn(`${file} describes a multimodal model. lowbit takes its text model, which reads no images.`);
  return {
    ...checkpoint,
    ...textTensorsOf(checkpoint),
    config,
    adapter: adapter && { ...adapter, ...textTensorsOf(adapter) },
  };
}
