// From a layer's settings to how it is stored.
import { largestOrder } from '../codecs/hadamard.js';
import type { MinifloatName } from '../codecs/minifloat.js';
import type { GridName } from '../codecs/scalar-grid.js';
import type { PackedLayout } from '../formats/packed-layer.js';
import { minifloatCandidates } from '../formats/settings.js';
import { formatFor, FORMATS } from '../formats/table.js';
import type { Layer } from '../runtime/graph.js';
import type { LayerSettings, OperandSettings } from './schema.js';

/** None for floats and pyramids. */
export function gridCandidates({
  format,
  bits,
  minifloat,
}: OperandSettings | LayerSettings['activations']): GridName[] {
  switch (format) {
    case 'float':
    case 'pyramid':
      return [];
    case 'per-block':
      return ['int8'];
    case 'integer':
      return [`int${bits}`];
    case 'minifloat':
      return minifloatCandidates(minifloat, bits);
  }
}

/** What a search has settled, in place of the first candidates. */
export interface ChosenGrids {
  weights?: MinifloatName;
  activations?: GridName;
}

export function hadamardOrderFor(
  wanted: LayerSettings['transforms']['hadamardOrder'],
  width: number,
): number | undefined {
  return wanted === 'overlapping' ? undefined : largestOrder(width, wanted === 'largest' ? width : wanted);
}

/** At 8 bits a scale has no multiple but itself. */
function hasActivationGroups({ scale, bits }: LayerSettings['activations']): boolean {
  return scale === 'per-group' && bits < 8;
}

/** Nothing for float weights. */
export function layoutFor(
  settings: LayerSettings,
  { outputs, inputs }: { outputs: number; inputs: number },
  chosen: ChosenGrids = {},
): PackedLayout | undefined {
  const { transforms, weights, activations } = settings;
  if (weights.format === 'float') return undefined;
  const format = formatFor(weights.format, inputs);
  const { fixed, longestGroup, shapeFor } = FORMATS[format];
  const { bits, groupSize: wanted } = fixed ?? weights;
  const groupSize = Math.min(typeof wanted === 'string' ? inputs : wanted, inputs, longestGroup);
  const activationGrid = chosen.activations ?? gridCandidates(activations)[0] ?? 'int8';
  const hadamardOrder = transforms.hadamard && hadamardOrderFor(transforms.hadamardOrder, inputs);
  return {
    format,
    bits,
    groupSize,
    ...shapeFor?.(settings, { outputs, inputs, bits, groupSize }, chosen.weights),
    smoothing: transforms.smoothing !== 'none',
    hadamard: transforms.hadamard,
    ...(hadamardOrder && { hadamardOrder }),
    activations:
      activations.format === 'float' ? 'float' : activations.scale === 'static' ? 'static' : 'per-token',
    ...(hasActivationGroups(activations) && { activationGroup: activations.groupSize }),
    ...(activations.format === 'per-block' && { activationBlocks: true }),
    ...(activationGrid !== 'int8' && { activationGrid }),
    ...(activations.clip < 1 &&
      gridCandidates(activations).length > 0 && { activationClip: activations.clip }),
    ...(activations.format === 'pyramid' && {
      activationPyramids: { bits: activations.bits, groupSize: activations.groupSize },
    }),
    outputs,
    inputs,
  };
}

export function warnOfFallbacks(
  layers: readonly Layer[],
  settings: ReadonlyMap<string, LayerSettings>,
  warn: (message: string) => void,
): void {
  for (const { name, inputs } of layers) {
    const { format } = settings.get(name)!.weights;
    if (format === 'float' || formatFor(format, inputs) === format) continue;
    const fallback = FORMATS[format].fallback!;
    warn(
      `${format} needs a multiple of ${fallback.inputs} inputs, so the layers with ${inputs} are ${fallback.format}.`,
    );
  }
}
