// Stored tensors that the model does not read.
import { LowbitError } from '../common/errors.js';
import { listed } from '../io/json.js';
import type { Architecture } from '../runtime/graph.js';
import type { ModelFiles } from '../runtime/tensors.js';
import { type FieldReporter, refuseSetting } from './fields.js';

/** Buffers that old versions of transformers saved, and heads for tasks other than the model's. */
const HARMLESS =
  /(^|\.)(rotary_emb\.inv_freq|attn\.(masked_)?bias|embeddings\.(position|token_type)_ids)$|^((bert|roberta|mpnet|nomic_bert)\.)?pooler\.|^(cls|mtp|v_head|multiple_choice_head|vocab_(transform|layer_norm|projector))\./;

/** Scales and adapters, without which the weights beside them mean something else. */
const CHANGES_WEIGHTS =
  /(^|[._])(weight_scale(_inv)?|weight_zero_point|scale_weight|SCB|absmax|qzeros|lora_\w+)($|\.)/;

export function accountForTensors(
  source: FieldReporter,
  { checkpoint: { tensors }, manifest }: ModelFiles,
  used: ReadonlySet<string>,
  { kind, ignores }: Architecture,
): void {
  const isHarmless = (name: string): boolean =>
    HARMLESS.test(name) || ignores?.(name) || (kind === 'encoder' && name.startsWith('lm_head.'));
  const unused = [...tensors.keys()].filter((name) => !used.has(name) && !isHarmless(name));
  // lowbit saves only what it reads, so the manifest has lost a part of a layer's encoding.
  if (manifest && unused.length > 0)
    throw new LowbitError(
      'INVALID_CHECKPOINT',
      `${source.file}: quantization_config does not account for ${listed(unused)}.`,
    );
  const refused = unused.find((name) => CHANGES_WEIGHTS.test(name));
  if (refused) refuseSetting(source, 'the tensor', refused);
  if (unused.length > 0)
    source.warn(
      `${source.file} does not call for the stored ${unused.length > 1 ? 'tensors' : 'tensor'} ${listed(unused)}, which lowbit leaves out.`,
    );
}
