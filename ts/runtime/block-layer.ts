// Block weights from another tool's file, ready for the integer kernels.
import { createHash } from 'node:crypto';
import { scalarGrid } from '../codecs/scalar-grid.js';
import type { Quantizer, WeightLayout } from '../native/operations.js';
import type { Destination } from './layer-loader.js';
import type { LoadedLayer } from './loaded-layer.js';

export interface BlockInput {
  /** The columns that share a float scale. */
  span: number;
  /** The input's column for each of the weights'. */
  channels?: Int32Array;
  /** How INT8 inputs get their scale. By default each span has its own. */
  scaling?: Omit<Quantizer, 'grid'>;
}

export function blockLayer(
  { scope, memory: { handle, offset } }: Destination,
  layout: WeightLayout,
  { span, channels, scaling = { perSpan: true } }: BlockInput,
): LoadedLayer {
  return {
    weights: { ...layout, handle, offset },
    input: {
      quantizer: { grid: scalarGrid('int8'), ...scaling },
      integerInput: true,
      channels: channels && scope.vector(Float32Array.from(channels)),
    },
    inputKey: JSON.stringify([
      'foreign',
      span,
      scaling,
      channels && createHash('sha256').update(channels).digest('hex'),
    ]),
  };
}
