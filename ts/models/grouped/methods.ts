// The checkpoints of other tools that keep their integer weights in safetensors.
import { parseWith } from '../../common/schema.js';
import { isRecord } from '../../io/json.js';
import type { TensorStore } from '../../io/tensor-store.js';
import type { ForeignWeights } from '../../runtime/tensors.js';
import { compressedTensors } from './compressed-tensors.js';
import { awq, gptq } from './gptq.js';
import { groupedLayer } from './layer.js';

const METHODS = new Map(Object.entries({ gptq, awq, 'compressed-tensors': compressedTensors }));

export function isGrouped({ quantization_config: settings }: Record<string, unknown>): boolean {
  return isRecord(settings) && METHODS.has(settings.quant_method as string);
}

/** Checks the config at once, so that a model can be refused before its weights are fetched. */
export function readGroupedConfig(
  config: Record<string, unknown>,
  file: string,
): ((checkpoint: TensorStore) => ForeignWeights) | undefined {
  if (!isGrouped(config)) return undefined;
  const settings = config.quantization_config as Record<string, unknown>;
  const { name, open } = METHODS.get(settings.quant_method as string)!;
  const storedAs = open((schema) =>
    parseWith(
      schema,
      settings,
      'UNSUPPORTED_MODEL',
      `${file}: lowbit cannot run this ${name} model: quantization_config`,
    ),
  );
  return (checkpoint) => ({
    name,
    layerOf(layer) {
      const stored = storedAs(checkpoint, layer);
      return stored && groupedLayer(checkpoint, layer, stored);
    },
  });
}
