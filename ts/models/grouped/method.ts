import type { z } from 'zod';
import type { TensorStore } from '../../io/tensor-store.js';
import type { Layer } from '../../runtime/graph.js';
import type { GroupedLayer } from './layer.js';

/** A `quant_method` of config.json. */
export interface Method {
  name: string;
  /**
   * `parse` reads `quantization_config`, and refuses what does not fit. The result checks a layer's tensors, and gives
   * nothing for one that was left in floats.
   */
  open(
    parse: <Settings>(schema: z.ZodType<Settings>) => Settings,
  ): (checkpoint: TensorStore, layer: Layer) => GroupedLayer | undefined;
}
